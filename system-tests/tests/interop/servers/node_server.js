// Node's own HTTP/2 and HTTP/1.1 server over TLS, with no limit changed.
// Usage: node node_server.js PORT CERTIFICATE KEY
const { createHash } = require("node:crypto");
const { readFileSync } = require("node:fs");
const { createSecureServer } = require("node:http2");
const { Readable } = require("node:stream");

const [port, certificate, key] = process.argv.slice(2);
const identity = { cert: readFileSync(certificate), key: readFileSync(key) };

function* endless() {
  for (;;) yield Buffer.alloc(16384);
}

function answer(request, response) {
  const [, route, argument] = request.url.split("/");
  request.stream?.on("error", () => {});
  switch (route) {
    case "headers":
      for (let n = 0; n < 200; n++) response.setHeader(`x-${n}`, "v".repeat(100));
      return response.end("ok");
    case "endless":
      return Readable.from(endless()).pipe(response);
    case "refuse":
      if (!request.stream) response.setHeader("connection", "close");
      return response.writeHead(401).end("who?");
    case "reset":
      return request.stream.close(Number(argument));
    default: {
      let length = 0;
      request.on("data", (piece) => (length += piece.length));
      request.on("end", () => response.end(`${request.headers["content-length"]} ${length}`));
    }
  }
}

const server = createSecureServer({ ...identity, allowHTTP1: true }, answer);
server.on("upgrade", (request, socket) => {
  const challenge = request.headers["sec-websocket-key"] + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11";
  const proof = createHash("sha1").update(challenge).digest("base64");
  socket.on("error", () => {});
  socket.write(
    "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n" +
      `Sec-WebSocket-Accept: ${proof}\r\n\r\n`,
  );
  socket.pipe(socket);
});
server.listen(port, "127.0.0.1", () => console.log("ready"));
