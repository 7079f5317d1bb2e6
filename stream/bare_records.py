"""Have a consumer give its records as the parser makes them, with no second object for each.

This leans on aiokafka's private names, so pyproject.toml allows only the minor version that is
tested. aiokafka still checks the checksums and leaves out aborted transactions.
"""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

from aiokafka import AIOKafkaConsumer
from aiokafka.consumer import fetcher
from aiokafka.record.default_records import _DefaultRecordBatchPy
from aiokafka.record.memory_records import MemoryRecords


def poll_bare_records(consumer: AIOKafkaConsumer) -> None:
    """A started consumer's records then have only offset, timestamp, key, value and headers."""
    fetcher.MemoryRecords = _Fetched
    consumer._fetcher._records = _Results(consumer._fetcher._records)


class _Results(OrderedDict[Any, Any]):
    def __setitem__(self, source: Any, result: Any) -> None:
        if isinstance(result, fetcher.FetchResult):
            records = result._partition_records
            records.__class__ = _Records
            records._records_iterator = records.despite_headers(records._records_iterator)
        super().__setitem__(source, result)


class _Records(fetcher.PartitionRecords):  # type: ignore[misc]
    def __iter__(self) -> Any:
        return self._records_iterator

    def _consumer_record(self, source: Any, record: Any) -> Any:
        return record

    def despite_headers(self, records: Iterator[Any]) -> Iterator[Any]:
        """Kafka takes a header's name that is not UTF-8, and aiokafka would never get past it."""
        try:
            yield from records
        except UnicodeDecodeError:
            self._records.start_again_leniently(self.next_fetch_offset)
            yield from self._unpack_records()


class _Fetched:
    """aiokafka's reader of the fetched bytes, which would not give them back."""

    def __init__(self, data: bytes) -> None:
        self._data, reader = data, MemoryRecords(data)
        self.size_in_bytes = reader.size_in_bytes
        self.has_next, self.next_batch = reader.has_next, reader.next_batch

    def start_again_leniently(self, offset: int) -> None:
        data, batches, start = self._data, [], 0
        # A batch begins with its offset and the length of the rest. The last may be cut short.
        while (end := start + 12 + int.from_bytes(data[start + 8 : start + 12])) <= len(data):
            batches.append(_LenientBatch(data[start:end]))
            start = end
        left = [batch for batch in reversed(batches) if batch.next_offset > offset]
        self.has_next, self.next_batch = left.__len__, left.pop


class _LenientBatch(_DefaultRecordBatchPy):  # type: ignore[misc]
    _buffer: bytearray

    def __iter__(self) -> Any:
        self._maybe_uncompress()
        self._buffer = _LenientBytes(self._buffer)
        return self


class _LenientBytes(bytearray):
    def __getitem__(self, place: Any) -> Any:
        found = super().__getitem__(place)
        return _LenientBytes(found) if isinstance(place, slice) else found

    def decode(self, encoding: str = "utf-8", errors: str = "replace") -> str:
        return super().decode(encoding, errors)
