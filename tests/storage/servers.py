"""A web server and an FTP server on 127.0.0.1, each of one folder, that can refuse requests."""

import socket
from contextlib import contextmanager, suppress
from http.server import SimpleHTTPRequestHandler
from socketserver import StreamRequestHandler, ThreadingTCPServer
from threading import Thread


class Server(ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, handler, folder):
        super().__init__(("127.0.0.1", 0), handler)
        self.folder = folder
        self.url = f"{handler.protocol}://127.0.0.1:{self.server_address[1]}"
        # Takes the path of a web request or the name of an FTP command, and gives an error or None.
        self.refusal = lambda request: None


@contextmanager
def serving(handler, folder):
    with Server(handler, folder) as server:
        Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


class Web(SimpleHTTPRequestHandler):
    protocol = "http"

    def __init__(self, request, address, server):
        with suppress(ConnectionError):  # A client may hang up once it has the first bytes.
            super().__init__(request, address, server, directory=server.folder)

    def send_head(self):
        if status := self.server.refusal(self.path):
            return self.send_error(status)
        return super().send_head()

    def log_message(self, *args):
        pass


class Ftp(StreamRequestHandler):
    """The commands that fsspec sends. As on real servers, every failure has the code 550."""

    protocol = "ftp"
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(ConnectionError), socket.create_server(("127.0.0.1", 0)) as self.data:
            self.reply("220 Ready")
            for line in self.rfile:
                command, _, name = line.decode().strip().partition(" ")
                path = self.server.folder / name.lstrip("/")
                try:
                    self.reply(self.answer(command, path))
                except OSError as error:
                    if command in ("LIST", "MLSD", "RETR", "STOR"):
                        self.data.accept()[0].close()
                    self.reply(f"550 {error.strerror}.")

    def reply(self, text):
        self.wfile.write(f"{text}\r\n".encode())

    def answer(self, command, path):
        if refusal := self.server.refusal(command):
            raise OSError(0, refusal)
        match command:
            case "PASV":
                return "227 (127,0,0,1,{},{})".format(*divmod(self.data.getsockname()[1], 256))
            case "LIST" | "MLSD":
                kinds = {each: "dir" if each.is_dir() else "file" for each in path.iterdir()}
                lines = (f"type={k};size={p.stat().st_size}; {p.name}\n" for p, k in kinds.items())
                self.transfer("".join(lines).encode())
            case "RETR":
                self.transfer(path.read_bytes())
            case "STOR":
                with path.open("wb") as file:
                    file.write(self.transfer(b""))
            case "DELE":
                path.unlink()
            case "MKD":
                path.mkdir()
            case "RMD":
                path.rmdir()
            case "REST":
                return "350 From the start"
        return "250 Done"

    def transfer(self, content):
        self.reply("150 Opening")
        with self.data.accept()[0] as connection, suppress(ConnectionError):
            connection.sendall(content)
            connection.shutdown(socket.SHUT_WR)
            return b"".join(iter(lambda: connection.recv(1 << 16), b""))
