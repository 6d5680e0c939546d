"""gRPC's interoperability service and its health service, on grpcio with no option set.

Usage: grpcio_server.py PORT [CERTIFICATE KEY]. SIGUSR1 makes it say NOT_SERVING.

Beyond the published service, a unary call sleeps for its `x-sleep-seconds`, and tells the client's
address and the time that it was given.
"""

import asyncio
import signal
import sys
from pathlib import Path

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

messages, services = grpc.protos_and_services("testing.proto")
CODES = {code.value[0]: code for code in grpc.StatusCode}


def zeros(size):
    return messages.Payload(body=bytes(size))


async def echo_metadata(context, more=()):
    asked = dict(tuple(context.invocation_metadata()))
    initial, trailing = "x-grpc-test-echo-initial", "x-grpc-test-echo-trailing-bin"
    if trailing in asked:
        context.set_trailing_metadata([(trailing, asked[trailing])])
    if initial in asked:
        more = [*more, (initial, asked[initial])]
    if more:
        await context.send_initial_metadata(more)


async def echo_status(request, context):
    if request.HasField("response_status"):
        await context.abort(CODES[request.response_status.code], request.response_status.message)


async def answer(request, context):
    await echo_status(request, context)
    for asked in request.response_parameters:
        await asyncio.sleep(asked.interval_us / 1e6)
        if not asked.compressed.value:
            context.disable_next_message_compression()
        await context.write(messages.StreamingOutputCallResponse(payload=zeros(asked.size)))


class TestService(services.TestServiceServicer):
    async def EmptyCall(self, request, context):
        return messages.Empty()

    async def UnaryCall(self, request, context):
        facts = [("x-peer", context.peer()), ("x-seconds-left", str(context.time_remaining()))]
        await echo_status(request, context)
        asked = dict(tuple(context.invocation_metadata()))
        await asyncio.sleep(float(asked.get("x-sleep-seconds", 0)))
        if request.response_compressed.value:
            context.set_compression(grpc.Compression.Gzip)
        await echo_metadata(context, facts)
        return messages.SimpleResponse(payload=zeros(request.response_size))

    async def StreamingInputCall(self, requests, context):
        print("input stream began", flush=True)
        context.add_done_callback(lambda _: print("input stream ended", flush=True))
        sizes = [len(request.payload.body) async for request in requests]
        return messages.StreamingInputCallResponse(aggregated_payload_size=sum(sizes))

    async def StreamingOutputCall(self, request, context):
        if any(asked.compressed.value for asked in request.response_parameters):
            context.set_compression(grpc.Compression.Gzip)
            await context.send_initial_metadata([])
        await answer(request, context)

    async def FullDuplexCall(self, requests, context):
        context.add_done_callback(lambda _: print("duplex stream ended", flush=True))
        await echo_metadata(context)
        async for request in requests:
            await answer(request, context)


async def main(port, certificate=None, key=None):
    server, healths = grpc.aio.server(), health.aio.HealthServicer()
    services.add_TestServiceServicer_to_server(TestService(), server)
    health_pb2_grpc.add_HealthServicer_to_server(healths, server)
    await healths.set("grpc.testing.TestService", health_pb2.HealthCheckResponse.SERVING)
    drain = lambda: asyncio.ensure_future(healths.enter_graceful_shutdown())
    asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, drain)
    if certificate:
        identity = (Path(key).read_bytes(), Path(certificate).read_bytes())
        server.add_secure_port(f"127.0.0.1:{port}", grpc.ssl_server_credentials([identity]))
    else:
        server.add_insecure_port(f"127.0.0.1:{port}")
    await server.start()
    print("ready", flush=True)
    await server.wait_for_termination()


asyncio.run(main(*sys.argv[1:]))
