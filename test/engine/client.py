"""Connects python-socketio to the URL given, and prints what the server echoes on each transport."""
import json
import sys

import socketio

for transports in (["polling"], ["websocket"], None):
    client = socketio.Client(reconnection=False)
    client.connect(sys.argv[1], transports=transports)
    text, data = client.call("echo", ("é€", b"\x00\xff"))
    print(json.dumps([client.transport(), text, list(data)]))
    client.disconnect()
