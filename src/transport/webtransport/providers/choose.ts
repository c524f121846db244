import type { WebTransportProvider } from '../provider.js';
import { ADDON, failsComponents, PACKAGE } from './fails-components.js';
import { isInstalled, noProvider } from '../../../types/load-peer.js';
import { runsHere, rwebtransport } from './rwebtransport.js';

/** The installed provider that gives HTTP/3 on this Node. */
export function chooseProvider(): WebTransportProvider {
  if (runsHere && isInstalled('rwebtransport')) return rwebtransport();
  if (isInstalled(PACKAGE) && isInstalled(ADDON)) return failsComponents();
  const first = runsHere
    ? 'Run: npm install rwebtransport'
    : `On Node 24 or 26 (this is ${process.versions.node}), run: npm install rwebtransport`;
  throw noProvider(`WebTransport needs a provider. ${first}. Or run: npm install ${PACKAGE} ${ADDON}`);
}
