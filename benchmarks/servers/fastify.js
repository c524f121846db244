import Fastify from 'fastify';

export async function start() {
  const app = Fastify();
  const schema = { response: { 200: { type: 'object', properties: { id: { type: 'string' } } } } };
  app.get('/users/:id', { schema }, (request, reply) => {
    reply.send({ id: request.params.id });
  });
  await app.listen({ host: '127.0.0.1', port: 0 });
  return app.server.address().port;
}
