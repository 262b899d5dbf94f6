"""Each other kind of line and of client, against software that we did not write."""

import subprocess
import unittest
from contextlib import ExitStack
from pathlib import Path

from pymodbus import FramerType
from pymodbus.client import ModbusTcpClient

import rig
import slave


class Transports(unittest.TestCase):
    def setUp(self) -> None:
        self.stack = self.enterContext(ExitStack())

    def start_slave(self, port: Path | int, framer: str) -> None:
        ready = rig.folder(self.stack) / "ready"
        rig.start(self.stack, slave.command(port, ready, framer), ready.exists)

    def serial_slave(self, framer: str = "rtu") -> Path:
        near, far = rig.cable(self.stack)
        self.start_slave(far, framer)
        return near

    def check(self, port: Path | int) -> None:
        self.assertEqual(rig.mbpoll(port, "-r 7 -c 125"), slave.HOLDING_REGISTERS[7:132])
        rig.mbpoll(port, "-r 1000", 65535)
        rig.mbpoll(port, "-r 1001", 3338, 4371)
        self.assertEqual(rig.mbpoll(port, "-r 1000 -c 3"), [65535, 3338, 4371])
        with self.assertRaisesRegex(rig.Refused, "Illegal data address"):
            rig.mbpoll(port, "-r 5000")

    def test_pymodbus_as_a_tcp_device(self) -> None:
        port = rig.reserve_port(self.stack)
        self.start_slave(port, "socket")
        self.check(rig.gateway(self.stack, f"modbus-tcp://{rig.HOST}:{port}", ""))

    def test_pymodbus_as_an_ascii_slave(self) -> None:
        near = self.serial_slave("ascii")
        read = [rig.BINARY, "read", "--port", str(near), "--framing", "ascii", "--timeout", "5s", "--unit", "1", "7"]
        self.assertIn("10007", subprocess.run(read, check=True, capture_output=True, text=True).stdout)
        self.check(rig.gateway(self.stack, near, "framing = 'ascii'\nformat = '7E1'"))

    def test_socat_as_a_serial_server_that_cuts_its_packets(self) -> None:
        for framer in ["rtu", "ascii"]:
            with self.subTest(framer=framer):
                port = rig.reserve_port(self.stack)
                ends = [f"tcp-listen:{port},bind={rig.HOST},reuseaddr", f"{self.serial_slave(framer)},raw,echo=0"]
                rig.start(self.stack, ["socat", "-b", "40", *ends], lambda: True)
                self.check(rig.gateway(self.stack, f"rtu-over-tcp://{rig.HOST}:{port}", f"framing = '{framer}'"))

    def test_pymodbus_as_an_rtu_over_tcp_client(self) -> None:
        port = rig.reserve_port(self.stack)
        listener = f"[[listener]]\naddress = '{rig.HOST}:{port}'\nprotocol = 'rtu-over-tcp'"
        rig.gateway(self.stack, self.serial_slave(), listener)
        client = self.stack.enter_context(ModbusTcpClient(rig.HOST, port=port, framer=FramerType.RTU, timeout=10))
        self.assertEqual(client.read_holding_registers(0, count=2).registers, slave.HOLDING_REGISTERS[:2])
        self.assertFalse(client.write_registers(1000, [1, 2, 3]).isError())
        self.assertEqual(client.read_holding_registers(1000, count=3).registers, [1, 2, 3])
        self.assertEqual(client.read_holding_registers(5000).exception_code, 2)

    def test_mbpoll_as_a_serial_master(self) -> None:
        ours, theirs = rig.cable(self.stack)
        rig.gateway(self.stack, self.serial_slave(), f"[[listener]]\nport = '{ours}'\nunits = [1]")
        self.check(theirs)
        with self.assertRaisesRegex(rig.Refused, "timed out"):
            rig.mbpoll(theirs, "-a 2 -o 0.3")
