"""Symbols and bits."""


class Reader:
    def __init__(self, chunk):
        self.chunk, self.at = chunk, 0
        self.range, self.code = 2**56, self.take(7)
        self.raw = int.from_bytes(chunk, "big")

    def take(self, count):
        self.at += count
        return int.from_bytes(self.chunk[self.at - count : self.at].ljust(count, b"\0"), "big")

    def bits(self, count):
        self.raw, value = divmod(self.raw, 1 << count)
        return value

    def symbol(self, t):
        r = self.range >> 15
        slot = min(self.code // r, 32767)
        s = max(s for s in range(32) if t[s] + s <= slot)
        self.code -= r * (t[s] + s)
        self.range = r * (t[s + 1] - t[s] + 1)
        if self.range < 2**24:
            self.code = (min(self.code, self.range - 1) << 32) + self.take(4)
            self.range <<= 32
        return s
