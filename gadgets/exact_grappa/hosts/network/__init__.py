"""The ISMRMRD streaming protocol over TCP, whose bytes `mrd/wire.py` reads and writes.

- Both ends of a connection use `peer.py`.
- A server accepts connections in `listener.py`, and reads ahead in `inbox.py`.
- `serve` is `server.py`, with `request.py`, `noise_query.py` and `raw_copy.py`.
- `send` is `client.py`, with `server_texts.py`.
"""
