export { developmentCertificate, type DevelopmentCertificate } from './certificate.js';
export type { ProviderOptions, ProviderSession, SessionRequest, WebTransportProvider } from './provider.js';
export { failsComponents } from './providers/fails-components.js';
export { rwebtransport } from './providers/rwebtransport.js';
