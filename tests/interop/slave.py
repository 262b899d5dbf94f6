"""A pymodbus server: `slave.py rtu|ascii|socket PORT READY_FILE`. With "socket", the port is one of TCP."""

import asyncio
import sys
from pathlib import Path

from pymodbus import FramerType, ModbusDeviceIdentification
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

UNIT = 1
SIZE = 2000
COILS = [address % 3 == 0 for address in range(SIZE)]
DISCRETE_INPUTS = [address % 5 == 1 for address in range(SIZE)]
HOLDING_REGISTERS = [10000 + address for address in range(SIZE)]
INPUT_REGISTERS = [20000 + address for address in range(SIZE)]
IDENTITY = {"VendorName": "Example Works", "ProductCode": "EW-7", "MajorMinorRevision": "2.5"}


async def serve(framer: FramerType, port: str, ready: Path) -> None:
    tables = (
        [SimData(0, values=COILS, datatype=DataType.BITS)],
        [SimData(0, values=DISCRETE_INPUTS, datatype=DataType.BITS)],
        [SimData(0, values=HOLDING_REGISTERS, datatype=DataType.REGISTERS)],
        [SimData(0, values=INPUT_REGISTERS, datatype=DataType.REGISTERS)],
    )
    device = SimDevice(UNIT, simdata=tables)
    identity = ModbusDeviceIdentification(info_name=IDENTITY)  # type: ignore[no-untyped-call]
    server: ModbusSerialServer | ModbusTcpServer
    if framer == FramerType.SOCKET:
        server = ModbusTcpServer(device, address=("127.0.0.1", int(port)), identity=identity)
    else:
        server = ModbusSerialServer(
            device, framer=framer, port=port, baudrate=9600, identity=identity, ignore_missing_devices=True
        )
    await server.serve_forever(background=True)
    ready.touch()
    await asyncio.Event().wait()


def command(port: Path | int, ready: Path, framer: str = "rtu") -> list[str]:
    return [sys.executable, __file__, framer, str(port), str(ready)]


if __name__ == "__main__":
    asyncio.run(serve(FramerType(sys.argv[1]), sys.argv[2], Path(sys.argv[3])))
