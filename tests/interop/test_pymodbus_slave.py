"""mbpoll and the pymodbus client, through the gateway, to a pymodbus RTU server on a socat pair."""

import unittest
from contextlib import ExitStack

from pymodbus.client import ModbusTcpClient
from pymodbus.pdu.mei_message import ReadDeviceInformationResponse

import rig
import slave

ABSENT = 9
READ_ONLY = 10


class OnPymodbusSlave(unittest.TestCase):
    """Reads look below address 1000 or at the inputs. Each test that writes has addresses of its own."""

    port: int

    @classmethod
    def setUpClass(cls) -> None:
        stack = cls.enterClassContext(ExitStack())
        (near, far), ready = rig.cable(stack), rig.folder(stack) / "ready"
        rig.start(stack, slave.command(far, ready), ready.exists)
        tables = f"[[slave]]\nid = {ABSENT}\ntimeout = '100ms'\n[[slave]]\nid = {READ_ONLY}\nread_only = true\n"
        cls.port = rig.gateway(stack, near, tables)


class Mbpoll(OnPymodbusSlave):
    def test_functions_1_to_4_read_each_table(self) -> None:
        for table, values in [
            (0, slave.COILS[7:132]),
            (1, slave.DISCRETE_INPUTS[7:132]),
            (4, slave.HOLDING_REGISTERS[7:132]),
            (3, slave.INPUT_REGISTERS[7:132]),
        ]:
            with self.subTest(table=table):
                self.assertEqual(rig.mbpoll(self.port, f"-t {table} -r 7 -c 125"), values)

    def test_functions_5_and_15_write_coils(self) -> None:
        rig.mbpoll(self.port, "-t 0 -r 1000", 1)
        rig.mbpoll(self.port, "-t 0 -r 1001", 1, 0, 1, 1)
        self.assertEqual(rig.mbpoll(self.port, "-t 0 -r 1000 -c 5"), [1, 1, 0, 1, 1])

    def test_functions_6_and_16_write_registers(self) -> None:
        rig.mbpoll(self.port, "-r 1000", 65535)
        rig.mbpoll(self.port, "-r 1001", 3338, 4371)
        self.assertEqual(rig.mbpoll(self.port, "-r 1000 -c 3"), [65535, 3338, 4371])

    def test_exceptions_of_the_slave_and_of_the_gateway_are_understood(self) -> None:
        with self.assertRaisesRegex(rig.Refused, "Illegal data address"):
            rig.mbpoll(self.port, "-r 5000")
        with self.assertRaisesRegex(rig.Refused, "Target device failed to respond"):
            rig.mbpoll(self.port, f"-a {ABSENT}")
        with self.assertRaisesRegex(rig.Refused, "Illegal function"):
            rig.mbpoll(self.port, f"-a {READ_ONLY}", 1)


class PymodbusClient(OnPymodbusSlave):
    def setUp(self) -> None:
        self.client = ModbusTcpClient(rig.HOST, port=self.port, timeout=rig.PATIENCE, retries=0)
        self.addCleanup(self.client.close)

    def test_functions_1_and_2_read_bits(self) -> None:
        self.assertEqual(self.client.read_coils(4, count=13).bits[:13], slave.COILS[4:17])
        self.assertEqual(self.client.read_discrete_inputs(0, count=2000).bits, slave.DISCRETE_INPUTS)

    def test_functions_3_and_4_read_registers(self) -> None:
        self.assertEqual(self.client.read_holding_registers(9, count=125).registers, slave.HOLDING_REGISTERS[9:134])
        self.assertEqual(self.client.read_input_registers(1999).registers, slave.INPUT_REGISTERS[1999:])

    def test_functions_5_and_15_write_coils(self) -> None:
        pattern = [index % 4 != 0 for index in range(19)]
        self.assertFalse(self.client.write_coil(1000, True).isError())
        self.assertEqual(self.client.write_coils(1001, pattern).count, 19)
        self.assertEqual(self.client.read_coils(1000, count=20).bits[:20], [True, *pattern])

    def test_functions_6_and_16_write_registers(self) -> None:
        values = [521 * index for index in range(123)]
        self.assertEqual(self.client.write_register(1000, 0xBEEF).registers, [0xBEEF])
        self.assertEqual(self.client.write_registers(1001, values).count, 123)
        self.assertEqual(self.client.read_holding_registers(1000, count=124).registers, [0xBEEF, *values])

    def test_function_22_masks_a_register(self) -> None:
        self.assertFalse(self.client.mask_write_register(address=1200, and_mask=0xFF00, or_mask=0x005A).isError())
        masked = slave.HOLDING_REGISTERS[1200] & 0xFF00 | 0x005A
        self.assertEqual(self.client.read_holding_registers(1200).registers, [masked])

    def test_function_23_writes_and_then_reads(self) -> None:
        reply = self.client.readwrite_registers(read_address=1300, read_count=3, write_address=1301, values=[7, 8])
        self.assertEqual(reply.registers, [slave.HOLDING_REGISTERS[1300], 7, 8])

    def test_function_43_14_identifies_the_slave(self) -> None:
        reply = self.client.read_device_information(read_code=1)
        assert isinstance(reply, ReadDeviceInformationResponse), reply
        self.assertEqual(reply.information, dict(enumerate(text.encode() for text in slave.IDENTITY.values())))

    def test_exceptions_of_the_slave_and_of_the_gateway_are_understood(self) -> None:
        self.assertEqual(self.client.read_holding_registers(5000).exception_code, 0x02)
        self.assertEqual(self.client.write_registers(5000, [1, 2]).exception_code, 0x02)
        self.assertEqual(self.client.read_holding_registers(0, device_id=ABSENT).exception_code, 0x0B)
        self.assertEqual(self.client.write_register(0, 1, device_id=READ_ONLY).exception_code, 0x01)
        self.assertEqual(self.client.read_holding_registers(0).registers, slave.HOLDING_REGISTERS[:1])
