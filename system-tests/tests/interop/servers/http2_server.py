"""The misbehaving server of gRPC's negative HTTP/2 cases, on Python's h2, which checks the client.

Usage: http2_server.py PORT CASE. It answers every call with 314,159 bytes of zeros.
"""

import asyncio
import struct
import sys

import grpc
from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.settings import SettingCodes

PORT, CASE = sys.argv[1:]
messages = grpc.protos("testing.proto")
MESSAGE = messages.SimpleResponse(payload={"body": bytes(314159)}).SerializeToString()
REPLY = struct.pack(">BI", 0, len(MESSAGE)) + MESSAGE
SENT = {"rst_after_header": 0, "rst_during_data": len(REPLY) // 2}.get(CASE, len(REPLY))
PIECE = 5 if CASE in ("data_frame_padding", "no_df_padding_sanity_test") else 16384
PADDING = 255 if CASE == "data_frame_padding" else None


class Connection(asyncio.Protocol):
    def connection_made(self, transport):
        self.transport, self.offsets = transport, {}
        self.h2 = H2Connection(H2Configuration(client_side=False))
        self.h2.initiate_connection()
        if CASE == "max_streams":
            self.h2.update_settings({SettingCodes.MAX_CONCURRENT_STREAMS: 1})
        transport.write(self.h2.data_to_send())

    def data_received(self, data):
        for event in self.h2.receive_data(data):
            if isinstance(event, events.DataReceived):
                self.h2.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            elif isinstance(event, events.PingAckReceived):
                print("pong", flush=True)
            elif isinstance(event, events.StreamEnded):
                print("call from", self.transport.get_extra_info("peername")[1], flush=True)
                self.ping()
                head = [(":status", "200"), ("content-type", "application/grpc")]
                self.h2.send_headers(event.stream_id, head)
                self.ping()
                self.ping()
                self.offsets[event.stream_id] = 0
        for stream in list(self.offsets):
            self.send(stream)
        self.transport.write(self.h2.data_to_send())

    def ping(self):
        if CASE == "ping":
            self.h2.ping(bytes(8))

    def send(self, stream):
        while (offset := self.offsets[stream]) < SENT:
            piece = REPLY[offset : min(offset + PIECE, SENT)]
            if self.h2.local_flow_control_window(stream) < len(piece) + 256:
                return
            self.h2.send_data(stream, piece, pad_length=PADDING)
            self.offsets[stream] += len(piece)
        del self.offsets[stream]
        self.ping()
        if CASE.startswith("rst_"):
            return self.h2.reset_stream(stream)
        self.h2.send_headers(stream, [("grpc-status", "0")], end_stream=True)
        if CASE == "goaway":
            self.h2.close_connection()
            self.data_received = lambda _: None


async def main():
    server = await asyncio.get_running_loop().create_server(Connection, "127.0.0.1", int(PORT))
    print("ready", flush=True)
    await server.serve_forever()


asyncio.run(main())
