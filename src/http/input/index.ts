export { readBody, type BodyFormat, type BodyOptions } from './body.js';
export { validateMessages, type MessageHandlers } from './messages.js';
export type { FilePart } from './multipart/file-part.js';
export { readParts, type FieldPart, type Part, type PartOptions } from './multipart/parts.js';
export { validate, validateAnswer, type RequestSchemas, type Validated } from './validate.js';
export { ValidationError, type FieldErrors } from './validation-error.js';
export { readHeader, readParam, readQuery, type ValueOptions, type ValueType } from './values.js';
