// Servers in the test's own process, on free loopback ports.
import { once } from "node:events";
import { createServer } from "node:http";
import { atEnd } from "./lifetime.js";

export async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

export async function serve(handler) {
  const server = createServer(handler).listen(0, "127.0.0.1");
  await once(server, "listening");
  atEnd(() => server.close().closeAllConnections());
  return { server, url: `http://127.0.0.1:${server.address().port}` };
}

/** A backend that answers with the request that it got, and keeps a list of them. */
export async function startEchoBackend() {
  const requests = [];
  const backend = await serve(({ method, url, headers }, response) => {
    requests.push({ method, url, headers });
    response.setHeader("content-type", "application/json");
    response.setHeader("cache-control", "no-store");
    response.end(JSON.stringify({ method, url, headers }));
  });
  return { ...backend, requests };
}

export const answers = (url) => fetch(url, { redirect: "manual" }).catch(() => undefined);
