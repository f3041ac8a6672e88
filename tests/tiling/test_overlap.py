"""Reads that are made ahead, and writes that are made behind."""

import threading

import pytest

from facetflow.tiling import write_behind
from facetflow.tiling.read_ahead import map_ahead
from facetflow.tiling.write_behind import writing_behind


@pytest.mark.parametrize("ahead", [0, 1, 3])
@pytest.mark.parametrize("count", [0, 1, 9])
def test_results_come_in_order_and_few_items_are_taken_early(ahead, count):
    taken = []
    items = (taken.append(each) or each for each in range(count))
    results = [(each, len(taken)) for each in map_ahead(lambda x: -x, items, ahead)]
    assert results == [(-n, min(count, n + 1 + ahead)) for n in range(count)]


def test_reads_overlap_and_an_error_comes_in_its_turn():
    together = threading.Barrier(3, timeout=30)
    results = map_ahead(lambda x: (together.wait(), 6 // x)[1], [1, 2, 0], 3)
    assert [next(results), next(results)] == [6, 3]
    with pytest.raises(ZeroDivisionError):
        next(results)


def test_writes_overlap_and_their_record_comes_after_them_all():
    together, done = threading.Barrier(3, timeout=30), []
    with writing_behind() as writer:
        for _ in range(3):
            writer.write(lambda: (together.wait(), done.append("chunk")), at_once=4)
        writer.later(lambda: done.append("record"))
    assert done == ["chunk"] * 3 + ["record"]


@pytest.mark.parametrize("at_once", [1, 4])
def test_a_write_that_fails_gets_no_record(at_once):
    done = []

    def store():
        with writing_behind() as writer:
            writer.write(lambda: 1 / 0, at_once=at_once)
            writer.later(lambda: done.append("record"))

    with pytest.raises(ZeroDivisionError):
        store()
    assert not done


def test_only_so_many_bytes_wait():
    done = []
    with writing_behind() as writer:
        for number in range(8):
            slowly = lambda: (threading.Event().wait(0.02), done.append(1))  # noqa: E731
            writer.write(slowly, write_behind.WAITING_BYTES // 2, at_once=16)
            assert number + 1 - len(done) <= 2
