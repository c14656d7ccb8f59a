"""Finds a VN-100, sets its output in RAM, and does so again whenever it falls silent or reboots."""

import asyncio
import time

import structlog

from fusiond_drivers.sentence import frame
from fusiond_drivers.serial_link import Line, Session, until
from fusiond_drivers.vectornav import commands
from fusiond_drivers.vectornav.commands import Output
from fusiond_drivers.vectornav.decoder import VectorNavDecoder

log = structlog.get_logger()

REPLY_S = 0.15  # the vendor allows 0.1 s
BACKLOG_BITS = 2500  # a reply waits behind about two lines of output
TRIES = 3
LISTEN_S = 0.3  # a dozen lines at the factory's 40 Hz
QUIET_LISTEN_S = 1.2  # listening only, the output may be as slow as 1 Hz
BAUD_SETTLE_S = 0.05
FIRST_PACKET_S = 0.4
SILENCE_S = 0.7
FACTORY_ASCII_OUTPUT = 14  # $VNYMR


class _Refused(Exception):
    def __init__(self, why: str, code: int | None = None) -> None:
        super().__init__(why)
        self.code = code


def _answers(reply: str, command: str) -> bool:
    """Registers are compared as numbers, since the device pads them its own way."""
    asked, got = command.split(",")[:2], reply.split(",")[:2]
    return [part.lstrip("0") for part in asked] == [part.lstrip("0") for part in got]


class VectorNavSession(Session):
    kind = "imu"

    def __init__(self, port: str, baud: int, rate: int, configure: bool, decoder: VectorNavDecoder) -> None:
        super().__init__(port, baud, rate, configure)
        self.decoder = decoder
        self.serial_number: str | None = None
        self._uart = 1

    def frames(self) -> int:
        return self.decoder.frames

    async def converse(self, line: Line) -> None:
        listen_s = LISTEN_S if self.configure else QUIET_LISTEN_S
        await self.find_baud(line, commands.BAUDS[0], commands.BAUDS, frame("VNRRG,01"), listen_s)
        refused = None
        if self.configure:
            try:
                await self._configure(line)
            except _Refused as refusal:
                need = f" ({commands.bandwidth(self.rate, line.baud)})" if refusal.code == commands.BAUD_TOO_LOW else ""
                refused = f"not configured, so using what it sends: {refusal}{need}"
        self.report(refused)
        if not refused:
            log.info("imu: connected", port=self.port, baud=line.baud, device=self.device)
        configured = self.configure and not refused

        def progress() -> int:
            return self.decoder.timed_samples if configured else self.decoder.frames

        deadline = self.reconfigure_at(configured)
        while time.monotonic() < deadline:
            before = progress()
            await asyncio.sleep(max(SILENCE_S, 2 / self.rate) if self.configure else QUIET_LISTEN_S)
            if progress() == before:
                self.report("it fell silent or rebooted; looking for it again")
                return

    async def _ask(self, line: Line, command: str) -> list[str]:
        """The values in the reply."""
        replies, code = self.decoder.replies, None
        for _ in range(TRIES):
            replies.clear()
            line.send(frame(command))
            await until(
                lambda: any(_answers(reply, command) or reply.startswith("VNERR") for reply in replies),
                REPLY_S + BACKLOG_BITS / max(line.baud, 1),
            )
            for reply in replies:
                if _answers(reply, command):
                    return reply.split(",")[2:]
                if reply.startswith("VNERR,"):  # it does not name its command, and some come unasked, so try again
                    code = next((known for known in commands.ERRORS if reply[6:].upper().zfill(2) == f"{known:02X}"), 0)
        cause = "no answer" if code is None else commands.ERRORS.get(code, f"error {code:02X}")
        raise _Refused(f"the device met ${command} with: {cause}", code)

    async def _try(self, line: Line, command: str) -> list[str]:
        """For what is good to have, and that some firmware lacks."""
        try:
            return await self._ask(line, command)
        except _Refused:
            return []

    async def _identify(self, line: Line) -> None:
        model = "".join(await self._ask(line, "VNRRG,01"))
        self.serial_number = "".join(await self._try(line, "VNRRG,03")) or None
        firmware = "".join(await self._try(line, "VNRRG,04"))
        self.device = f"{model} serial {self.serial_number} firmware {firmware}"
        if not model.startswith("VN-100"):
            log.warning("imu: this is no VN-100, and its rates may differ", model=model)

    async def _configure(self, line: Line) -> None:
        await self._identify(line)
        mounting = await self._try(line, "VNRRG,26")
        if any(not value.lstrip("+0").startswith("1") for value in mounting[::4]):
            log.warning("imu: the device stores a mounting rotation (register 26); imu.rotation applies after it")
        await self._try(line, "VNASY,1")  # another driver may have died with the output paused
        if not await self._try(line, commands.averaging(self.rate)):
            log.warning("imu: it keeps its averaging window (register 85), so vibration may alias")
        await self._ask(line, "VNWRG,06,0")
        try:
            await self._take_an_output(line)
        except _Refused:
            await self._try(line, f"VNWRG,06,{FACTORY_ASCII_OUTPUT}")  # never leave it mute
            raise

    async def _own_uart(self, line: Line) -> int:
        """Each UART has its own rate of ASCII output, which is off by now. So a change of ours shows which we are on."""
        ours, first = await self._try(line, "VNRRG,07"), await self._try(line, "VNRRG,07,1")
        if not (ours and first):
            return self._uart
        if first[0] != ours[0]:
            return 2
        await self._try(line, f"VNWRG,07,{2 if ours[0].lstrip('0') == '1' else 1}")
        changed = await self._try(line, "VNRRG,07,1")
        await self._try(line, f"VNWRG,07,{ours[0]}")
        return 2 if changed == first else 1

    async def _take_an_output(self, line: Line) -> None:
        """An autopilot on the other UART keeps its outputs.

        A register names a UART, not "this one". The wrong one is acknowledged all the same, or refused for its own baud.
        """
        outputs = {each: Output.of_reply(await self._try(line, f"VNRRG,{each}")) for each in commands.OUTPUT_REGISTERS}
        if any(each.uarts for each in outputs.values()):
            self._uart = await self._own_uart(line)
        refusal = _Refused("its binary output came on neither UART")
        for _ in range(2):
            free = [register for register, each in outputs.items() if not each.uarts & ~self._uart]
            if not free:
                raise _Refused("its other UART uses all three binary outputs")
            ours = [register for register, each in outputs.items() if each.uarts & self._uart]
            for register in ours:  # an old output may not fit beside the new one, or at the new baud
                await self._try(line, outputs[register].command(register, without_uart=self._uart))
            if line.baud != self.baud:
                await self._change_baud(line)
            try:
                await self._ask(line, commands.binary_output(free[0], self._uart, self.rate))
                if await self._streams():
                    return
            except _Refused as refused:
                refusal = refused
            for register in dict.fromkeys([free[0], *ours]):
                await self._try(line, outputs[register].command(register))
            self._uart = 3 - self._uart
        raise refusal

    async def _change_baud(self, line: Line) -> None:
        old = line.baud
        await self._try(line, f"VNWRG,05,{self.baud}")  # if its echo is lost, the device has changed all the same
        await asyncio.sleep(BAUD_SETTLE_S)
        line.set_baud(self.baud)
        if await self._try(line, "VNRRG,01"):
            self.found_baud = self.baud
        else:
            line.set_baud(old)

    async def _streams(self) -> bool:
        before = self.decoder.timed_samples
        return await until(lambda: self.decoder.timed_samples > before + 1, FIRST_PACKET_S + 2 / self.rate)
