import threading

from dtsright.execute.threads import Threads


def test_a_free_thread_goes_on_while_the_oldest_task_runs():
    third = threading.Event()
    tasks = [(third.wait, 30), (str, 1), (lambda _: third.set(), None)]
    assert list(Threads(2).run(tasks, 2)) == [True, "1", None]


def test_tasks_run_no_further_ahead_than_the_memory_plan_allows():
    started = []
    results = Threads(2).run([(started.append, number) for number in range(20)], 2)
    next(results)
    results.close()
    assert sorted(started) == [0, 1, 2]
