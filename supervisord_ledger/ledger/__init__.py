"""Operations, calls and their transitions. No I/O and no clock: time is an argument."""
