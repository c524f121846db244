const cleanups = [];

/** Runs `cleanup` after the current test. The latest runs first. */
export function afterTest(cleanup) {
  cleanups.push(cleanup);
}

export async function runCleanups() {
  const failures = [];
  while (cleanups.length > 0) await (async () => cleanups.pop()())().catch((error) => failures.push(error));
  if (failures.length > 0) throw failures[0];
}
