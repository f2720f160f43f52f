"""kernels_plain in ARMv6-M assembler, which every board's processor runs."""

# mypy: disable-error-code="name-defined, no-untyped-def, call-overload"
# ruff: noqa: F821, ANN001, ANN201
# The assembler names its own registers and takes no annotations.

import micropython
from micropython import const

from pmu.spec import (
    BLOCK_BITS,
    BLOCK_SCANS,
    CIC_BIAS,
    CIC_BLOCKS,
    CIC_CARRY,
    CIC_CHANNEL_WORDS,
    CIC_FIRST_CHANNEL,
    CIC_HISTORY_AT,
    CIC_INPUTS,
    CIC_MARKS,
    CIC_NEXT_CARRY,
    CIC_RING_AT,
    CORRECTION_BITS,
    FRACTION_BITS,
    INPUTS,
    LAST_TERM,
    NEGATIVE_TERM,
    OVER_POWER,
    PHASES,
    PRODUCT_SHIFT,
    QUOTIENT_BITS,
    SAMPLE_SHIFT,
    SLOT_POWER,
    WORD_BITS,
)

_SCAN_BYTES = const(2 * INPUTS)
_ROW_BYTES = const(4 * PHASES)  # of a projection's result
_HALF_BITS = const(FRACTION_BITS // 2)
_EXPONENT_OF_1 = const(127)  # in a float32, whose sign and exponent are its top 1 and 8 bits
# Instructions that the inline assembler lacks, for data(): ARMv6-M Architecture Reference Manual, A6.7.
_LDRSB_R7_R1_R7 = const(0x57CF)
_LDR_R3_R0_R3 = const(0x58C3)
_LDR_R4_R0_R4 = const(0x5904)
_STR_R2_R0_R3 = const(0x50C2)
_LDRSH_R5_R7_R0 = const(0x5E3D)
_LDRSH_R6_R7_R2 = const(0x5EBE)
_SXTH_R6 = const(0xB236)
_CMP_R0_R12 = const(0x4560)
_CMP_R1_R12 = const(0x4561)
_CMP_R0_LR = const(0x4570)
_ADD_R2_LR = const(0x4472)


@micropython.asm_thumb
def decimate(r0, r1, r2, r3):
    ldr(r4, [r3, 4 * CIC_RING_AT])
    lsl(r4, r4, 1)
    add(r0, r0, r4)
    ldr(r4, [r3, 4 * CIC_HISTORY_AT])
    lsl(r4, r4, 1)
    add(r2, r2, r4)
    ldr(r4, [r3, 4 * CIC_BLOCKS])
    ldr(r5, [r3, 4 * CIC_INPUTS])
    add(r3, 4 * CIC_FIRST_CHANNEL)  # the channel's own words
    label(CHANNEL)
    push({r0, r2, r4, r5})
    label(BLOCK)
    push({r2, r3, r4})
    mov(r2, _SCAN_BYTES)
    lsl(r2, r2, BLOCK_BITS)
    add(r2, r2, r0)
    mov(r12, r2)  # the end of the block
    ldr(r5, [r3, 4 * CIC_MARKS])
    mov(r2, 0)  # first
    mov(r3, 0)  # second
    mov(r4, 0)  # third
    label(SCANS)  # two a turn
    ldrh(r6, [r0, 0])
    lsr(r7, r6, CORRECTION_BITS)
    data(2, _LDRSB_R7_R1_R7)
    orr(r5, r7)
    add(r6, r6, r6)
    add(r2, r2, r6)
    add(r2, r2, r7)
    add(r3, r3, r2)
    add(r4, r4, r3)
    ldrh(r6, [r0, _SCAN_BYTES])
    lsr(r7, r6, CORRECTION_BITS)
    data(2, _LDRSB_R7_R1_R7)
    orr(r5, r7)
    add(r6, r6, r6)
    add(r2, r2, r6)
    add(r2, r2, r7)
    add(r3, r3, r2)
    add(r4, r4, r3)
    add(r0, 2 * _SCAN_BYTES)
    data(2, _CMP_R0_R12)
    bne(SCANS)
    mov(r6, BLOCK_SCANS + 1)
    lsl(r6, r6, BLOCK_BITS - 1)  # a constant 1, summed twice over a block
    mul(r6, r2)
    lsl(r3, r3, BLOCK_BITS)
    add(r3, r3, r6)
    sub(r3, r3, r4)
    lsl(r2, r2, 2 * BLOCK_BITS)
    sub(r2, r2, r3)  # last
    sub(r3, r3, r4)  # later
    pop({r6, r7})  # the sample's address, and the channel's words
    str(r5, [r7, 4 * CIC_MARKS])
    ldr(r5, [r7, 4 * CIC_CARRY])
    add(r4, r4, r5)
    asr(r4, r4, SAMPLE_SHIFT)
    strh(r4, [r6, 0])
    ldr(r5, [r7, 4 * CIC_NEXT_CARRY])
    add(r3, r3, r5)
    str(r3, [r7, 4 * CIC_CARRY])
    ldr(r5, [r7, 4 * CIC_BIAS])
    add(r2, r2, r5)
    str(r2, [r7, 4 * CIC_NEXT_CARRY])
    add(r2, r6, _SCAN_BYTES)
    mov(r3, r7)
    pop({r4})
    sub(r4, 1)
    bne(BLOCK)
    pop({r0, r2, r4, r5})
    add(r0, 2)
    add(r2, 2)
    add(r3, 4 * CIC_CHANNEL_WORDS)
    sub(r5, 1)
    bne(CHANNEL)


@micropython.asm_thumb
def project(r0, r1, r2, r3):
    mov(r4, r8)  # the caller's
    push({r4})
    mov(r8, r0)  # the history
    ldr(r4, [r3, 4])
    lsl(r4, r4, 1)
    mov(lr, r4)  # its length in bytes
    ldr(r0, [r3, 0])
    lsl(r0, r0, 1)  # the centre, in bytes from its start
    ldr(r4, [r3, 8])
    add(r3, 4)
    label(ROW)
    add(r3, 8)  # this row's taps and shift
    ldr(r5, [r3, 0])
    lsl(r5, r5, 2)
    add(r5, r5, r1)
    mov(r12, r5)  # the end of this row's gains
    mov(r5, PHASES)
    label(CHANNEL)
    push({r0, r1, r2, r3, r4, r5})
    ldr(r3, [r3, 0])
    lsr(r3, r3, 1)  # even
    mov(r4, r3)  # odd
    mov(r2, r0)  # r0 walks ahead and r2 behind
    label(TAP)
    mov(r7, r8)
    data(2, _LDRSH_R5_R7_R0)  # late
    data(2, _LDRSH_R6_R7_R2)  # early
    add(r7, r5, r6)
    sub(r5, r5, r6)
    ldrh(r6, [r1, 0])
    data(2, _SXTH_R6)
    mul(r7, r6)
    asr(r7, r7, PRODUCT_SHIFT)
    add(r3, r3, r7)
    ldrh(r6, [r1, 2])
    data(2, _SXTH_R6)
    mul(r5, r6)
    asr(r5, r5, PRODUCT_SHIFT)
    add(r4, r4, r5)
    add(r0, _SCAN_BYTES)
    data(2, _CMP_R0_LR)
    bcc(AHEAD_IN)
    mov(r5, lr)
    sub(r0, r0, r5)
    label(AHEAD_IN)
    sub(r2, _SCAN_BYTES)
    bpl(BEHIND_IN)
    data(2, _ADD_R2_LR)
    label(BEHIND_IN)
    add(r1, 4)
    data(2, _CMP_R1_R12)
    bne(TAP)
    mov(r6, r3)
    mov(r7, r4)
    pop({r0, r1, r2, r3})
    ldr(r4, [r3, 4])
    asr(r6, r4)
    asr(r7, r4)
    str(r6, [r2, 0])
    str(r7, [r2, _ROW_BYTES])
    pop({r4, r5})
    add(r0, 2)
    add(r2, 4)
    sub(r5, 1)
    bne(CHANNEL)
    sub(r0, _SCAN_BYTES)
    add(r2, _ROW_BYTES)
    mov(r1, r12)
    sub(r4, 1)
    bne(ROW)
    pop({r4})
    mov(r8, r4)


@micropython.asm_thumb
def normalise(r0, r1, r2, r3):
    lsl(r2, r2, 2)
    add(r1, r1, r2)
    push({r0, r3})
    mov(r2, _EXPONENT_OF_1)  # the largest so far
    label(SEEK)
    ldr(r6, [r0, 0])
    lsl(r6, r6, 1)
    lsr(r6, r6, 24)
    cmp(r6, r2)
    ble(SMALLER)
    mov(r2, r6)
    label(SMALLER)
    add(r0, 4)
    sub(r3, 1)
    bne(SEEK)
    pop({r0, r3})
    mov(r4, 1)
    lsl(r4, r4, 31)  # the mantissa's hidden bit
    label(WORD)
    ldr(r5, [r0, 0])
    lsl(r6, r5, 1)
    lsr(r6, r6, 24)
    sub(r6, r2, r6)
    lsl(r7, r5, 8)
    orr(r7, r4)
    lsr(r7, r7, 32 - WORD_BITS)
    lsr(r7, r6)
    asr(r5, r5, 31)  # the sign, as 0 or -1
    eor(r7, r5)
    sub(r7, r7, r5)
    str(r7, [r1, 0])
    add(r0, 4)
    add(r1, 4)
    sub(r3, 1)
    bne(WORD)
    sub(r2, _EXPONENT_OF_1 - 1)
    mov(r0, r2)


@micropython.asm_thumb
def evaluate(r0, r1, r2):
    add(r2, r2, r1)
    mov(r12, r2)  # the end of the terms
    label(SUM)
    mov(r2, 0)  # the total
    label(TERM)
    ldrb(r3, [r1, 0])
    lsl(r3, r3, 2)
    data(2, _LDR_R3_R0_R3)  # a
    ldrb(r4, [r1, 1])
    lsl(r4, r4, 2)
    data(2, _LDR_R4_R0_R4)  # b
    ldrb(r7, [r1, 2])  # the marks
    add(r1, 3)
    mov(r5, NEGATIVE_TERM)
    tst(r7, r5)
    beq(POSITIVE)
    neg(r3, r3)
    label(POSITIVE)
    asr(r5, r3, _HALF_BITS)
    asr(r6, r4, _HALF_BITS)
    lsl(r3, r3, 32 - _HALF_BITS)
    lsr(r3, r3, 32 - _HALF_BITS)
    lsl(r4, r4, 32 - _HALF_BITS)
    lsr(r4, r4, 32 - _HALF_BITS)
    mul(r3, r6)
    mul(r4, r5)
    mul(r5, r6)
    add(r3, r3, r4)
    asr(r3, r3, _HALF_BITS)
    adc(r2, r3)  # the last bit that was shifted out rounds
    add(r2, r2, r5)
    mov(r5, LAST_TERM)
    tst(r7, r5)
    beq(TERM)
    mov(r5, OVER_POWER)
    tst(r7, r5)
    beq(STORE)
    asr(r7, r2, 31)  # the sign, as 0 or -1
    eor(r2, r7)
    sub(r3, r2, r7)  # the remainder
    mov(r4, SLOT_POWER)
    lsl(r4, r4, 2)
    data(2, _LDR_R4_R0_R4)
    lsl(r4, r4, 2)
    mov(r2, 0)
    mov(r5, QUOTIENT_BITS + 2)
    cmp(r3, r4)
    bcc(DIVIDE)
    mov(r3, 0)  # too large: 0 / 0 gives all ones
    mov(r4, 0)
    label(DIVIDE)  # a bit a turn
    add(r3, r3, r3)
    cmp(r3, r4)
    bcc(NEXT_BIT)
    sub(r3, r3, r4)
    label(NEXT_BIT)
    adc(r2, r2)
    sub(r5, 1)
    bne(DIVIDE)
    eor(r2, r7)
    sub(r2, r2, r7)
    label(STORE)
    ldrb(r3, [r1, 0])
    lsl(r3, r3, 2)
    data(2, _STR_R2_R0_R3)
    add(r1, 1)
    data(2, _CMP_R1_R12)
    bne(SUM)


@micropython.asm_thumb
def crc_ccitt(r0, r1):
    mov(r4, 1)
    lsl(r4, r4, 16)
    sub(r4, 1)  # 0xFFFF
    mov(r2, r4)
    label(BYTE)
    ldrb(r3, [r0, 0])
    lsr(r5, r2, 8)
    eor(r3, r5)
    lsr(r5, r3, 4)
    eor(r3, r5)  # top
    lsl(r2, r2, 8)
    eor(r2, r3)
    lsl(r5, r3, 12)
    eor(r2, r5)
    lsl(r5, r3, 5)
    eor(r2, r5)
    and_(r2, r4)
    add(r0, 1)
    sub(r1, 1)
    bne(BYTE)
    mov(r0, r2)
