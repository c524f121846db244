import { chromium } from 'playwright-core';

import { afterTest } from './cleanup.js';
import { need } from './system.js';

/** A page in a new headless Chromium. */
export async function openPage(test) {
  const executablePath = process.env.CHROMIUM ?? need(test, 'chromium', 'chromium-browser', 'google-chrome');
  const browser = await chromium.launch({
    executablePath,
    args: ['--disable-gpu', '--disable-background-networking'],
  });
  afterTest(() => browser.close());
  return await browser.newPage();
}
