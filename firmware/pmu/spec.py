"""The numbers that the firmware and the host must agree on, each defined once.

This file never reaches a board. The host writes each value into the modules that import it, before it
compiles them, so these names cost no heap and viper takes them for constants. The host reads them as
`kpmu._spec.spec`.
"""

VERSION = "0.2.0"
PACKED_FILE, PACKED_WINDOW_BITS = "pmu/packed.mpy", 10  # see boards/squeezed/packed.py

# A scan is one conversion of each input, and scans are the instrument's only clock.
INPUTS = 3  # of the converter: the ring, the history and the tap interleave them
PHASES = 3  # of the grid: each has its filter state, phasor and calibration. Phase p is on input p
PHASORS = {"ABC": ("VA", "VB", "VC", "V1"), "A": ("VA",)}  # that a frame holds, by the setting `inputs`
CODES = 4096
SCAN_HZ = 64_000  # by the board's own crystal
SCAN_MASK = (1 << 29) - 1  # counts wrap here, so that a sum of two is still a small integer
RING_SCANS = 1024  # 16 ms, and a board's interrupt empties it twice in that time
LATCH_EDGES = 7  # of PPS that a board keeps until they are taken

# The decimator: a third-order CIC that makes a sample of each block of scans.
BLOCK_BITS = 6
BLOCK_SCANS = 1 << BLOCK_BITS
SAMPLE_HZ = SCAN_HZ // BLOCK_SCANS
DELAY_SCANS = 3 * (BLOCK_SCANS - 1) / 2 + 1  # from the middle of the CIC to the end of its last block
FILL_BLOCKS = 2  # the CIC's first outputs lack older blocks
LEVELS_A_COUNT = 2  # a conversion's level is in half counts
CORRECTION_BITS = 4  # the converter's correction has an entry for each 16 codes
SAMPLE_SHIFT = 16  # bits dropped from the CIC's output
SAMPLES_A_LEVEL = BLOCK_SCANS**3 >> SAMPLE_SHIFT
PASS_SAMPLES = 21  # the main loop never sleeps for longer: a cycle at 50 Hz

# Rates. The standard requires the first set; the second is optional, and for class M alone.
RATES_FPS = {50: (10, 25, 50), 60: (10, 12, 15, 20, 30, 60)}
OPTIONAL_RATES_FPS = {50: (100,), 60: (120,)}
LATENCY_FRAMES = {"P": 2, "M": 7}  # the limit, from a frame's timestamp to its first bit
BAUDS = (9600, 19200, 38400, 57600, 115200, 230400, 460800, 921600)
DEFAULT_BAUD = 230400
BYTE_BITS = 10  # on a UART, with the start and the stop bit
QUEUE_BYTES = 2048  # of frames that wait for the link
LINK_SHARE = 0.9  # of a UART that frames may take; the rest is for replies

# The gain table's fixed-point formats, as bits after the point: docs/formats.md.
GAINS_FILE = "gains.bin"
GAINS_VERSION = 2
GAINS_MAGIC = b"KPMUGAIN"
PRODUCT_SHIFT = 8  # bits dropped from each product of a gain and a sample
TRANSITION_BITS = 13
GAIN_BITS = 14  # of the Kalman gain, and of the bank's turns
STATES = 6  # for each phase: p0, p1 and p2, each complex
HOPS = 3  # lengths of step, a sample apart, that have a transition

# Tuning and flagging: docs/filters.md.
HYSTERESIS_STEPS = 0.7  # the bank must be this many spacings from the tuning to move it
MOST_RETUNING_STEPS = 3  # after a longer move, the Taylor filter starts afresh
LOWEST_LEVEL = 0.04  # of full scale, as the phases' RMS: half the standard's lowest test
COAST_HOPS = 2  # the bank sits out so many after a jump, so that neither of its blocks holds the edge
CLIP_MARGIN_COUNTS = 32  # a real converter's offset keeps it from reaching its first and last code
CLIPPING, LOW_VOLTAGE, OUT_OF_RANGE, SETTLING, ABSENT = 1, 2, 4, 8, 16  # what is wrong with a reading
PROBLEMS = ("clipping", "low voltage", "frequency out of range", "settling", "no samples")  # by bit

# Frames: IEEE C37.118.2-2011. The host's decoder judges them, so it takes nothing from here.
SYNC_DATA, SYNC_HEADER, SYNC_CFG1, SYNC_CFG2 = 0xAA01, 0xAA11, 0xAA21, 0xAA31
SYNC_COMMAND, SYNC_CFG3 = 0xAA41, 0xAA52
OFF, ON, SEND_HEADER, SEND_CFG1, SEND_CFG2, SEND_CFG3, EXTENDED = 1, 2, 3, 4, 5, 6, 8
STAT_PMU_ERROR, STAT_TEST_OR_ABSENT, STAT_DO_NOT_USE, STAT_UNSYNCHRONISED = 0x4000, 0x8000, 0xC000, 0x2000
TRIGGER_LOW, TRIGGER_HIGH, TRIGGER_PHASE, TRIGGER_FREQUENCY, TRIGGER_ROCOF = range(0x801, 0x806)  # in STAT
TIME_BASE = 6_000_000  # every reporting instant is a whole count
SOC_AT, FRACSEC_AT, BODY_AT = 6, 10, 14  # after SYNC, FRAMESIZE and IDCODE
CRC_BYTES = 2
PHUNIT_V = 1e-5
VALUES_AT = BODY_AT + 2  # after STAT: two numbers a phasor, then the scalars
SCALARS = 3  # FREQ, DFREQ and BANK_FREQ
NUMBER_BYTES = {"float": 4, "integer": 2}

# kpmu's own messages, in extended command frames: docs/messages.md.
SERVICE_PREFIX = b"KP\x01"  # with their version
TAP_HEAD = "<BIBhhhIffB"
TAP_HEAD_BYTES = 25
TAP_STEPPED = 0x80
TEST_CYCLE_SCANS = {50: 1216, 60: 1088}  # whole blocks, and off nominal so that the bank has to find it
TEST_PEAK_COUNTS = 500

# A board's account of its last run: docs/messages.md.
CRASH_FILE, CRASH_VERSION = "crash.json", 1
TRACEBACK_BYTES = 800  # the end of a longer one is kept
RESET_CAUSES = ("power", "watchdog", "crash", "command")

# What a board's LED shows.
NO_GPS, LOCKED, FAULT = 0, 1, 2

# The rest is shared among the firmware's own modules.
TURN_RAD = 6.283185307179586
TURN_120 = -0.5 + 0.8660254037844386j
OFFSET_BITS = 16  # an instant is placed to this many bits of a scan

# The words of the decimator's plan, and each channel's own among them.
CIC_RING_AT, CIC_HISTORY_AT, CIC_BLOCKS, CIC_INPUTS, CIC_FIRST_CHANNEL = range(5)
CIC_CARRY, CIC_NEXT_CARRY, CIC_BIAS, CIC_MARKS, CIC_CHANNEL_WORDS = range(5)

# The words of the equations in host_tools/kpmu/_gains/equations.py. Formats are in bits after the point.
WORD_BITS = 28  # of a state, scaled to under 1: that leaves room for the sums, and for CORDIC's gain
FRACTION_BITS = 30  # of every factor
QUOTIENT_BITS = 28  # a quotient stops short of 4
HZ_BITS = 22
_named_words: list[None] = []


def _slot(words: int = 1) -> int:
    _named_words.extend([None] * words)
    return len(_named_words) - words


# What the equations are given. A complex number is two words.
SLOT_STATE = _slot(STATES * PHASES)  # row by row
SLOT_CORRECTION = _slot(STATES * PHASES)  # to the prediction, with an exponent of its own
SLOT_OFFSET = _slot()  # from the window's centre to the instant, in samples
SLOT_TUNING = _slot()  # in radians a sample
SLOT_CLOCK = _slot()  # how much more than a second the board counts in a true one
SLOT_TUNED_HZ, SLOT_BANK_HZ = _slot(), _slot()
SLOT_ORIGIN_HZ, SLOT_PER_HZ, SLOT_PER_HZ_S = _slot(), _slot(), _slot()  # the frame's units
SLOT_REFERENCE = _slot(2)  # the turn of the cosine at nominal frequency
SLOT_CALIBRATION = _slot(2 * PHASES)
SLOT_WEIGHTS = _slot(PHASES)  # bring each phasor to V1's exponent
# What they give.
SLOT_POWER, SLOT_MOTION = _slot(), _slot()  # the sums of squares of p0, and of p1 and p2
SLOT_MISS, SLOT_SURPRISE = _slot(), _slot()  # those of p0's correction, and of the whole, weighed
SLOT_MISTUNING_HZ, SLOT_BOARD_HZ = _slot(), _slot()  # by the board's crystal
SLOT_GROWTH_HZ = _slot()  # how fast the magnitude changes, on the scale of the mistuning
SLOT_FREQ, SLOT_DFREQ, SLOT_BANK_FREQ = _slot(), _slot(), _slot()  # in the frame's units and order
SLOT_PHASORS = _slot(2 * (PHASES + 1))
SLOT_POLAR = _slot(2 * (PHASES + 1))  # the encoder's copy of them
SLOT_FREE = _slot(0)  # from here on: constants, and partial results
SLOT_EVIDENCE, EVIDENCE_BITS = SLOT_FREQ, 22  # the bank has its own words, and this is its result
NEGATIVE_TERM, LAST_TERM, OVER_POWER = 1, 2, 4  # the marks of a term
