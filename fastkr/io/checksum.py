"""CRC-32 for whole scans and volumes."""

try:
    from zlib_ng.zlib_ng import crc32  # the same numbers, six times as quickly
except ImportError:  # it is required only where it has wheels
    from zlib import crc32  # type: ignore[assignment, unused-ignore]

__all__ = ["crc32"]
