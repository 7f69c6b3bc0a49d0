"""Each job that goes to IBM is paid for once, whatever becomes of the reply to its submission."""

import json
import re
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import pytest
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.api.rest.runtime import Runtime
from qiskit_ibm_runtime.api.session import RetrySession

from pl_wirecut.devices.qiskit import JobError
from tests.devices.qiskit.ibm_service import Cloud, flip, ibm_backend, on
from tests.devices.qiskit.support import fail, tape_of

TIMEOUT = RequestsApiError("Gateway Timeout", 504)


def run(cloud, **options):
    """The device's job ids, after a batch that must give the right samples."""
    device = on(ibm_backend(cloud), **options)
    assert device.execute(tape_of(flip, shots=3)).tolist() == [[1, 0]] * 3
    return device.job_ids


def accepted_but(error):
    return lambda accept: fail(error)(accept())


def test_each_job_has_a_tag_of_its_own_beside_the_users(cloud):
    for _ in range(2):
        run(cloud, environment={"job_tags": ["mine"]})
    (first, one), (second, other) = (job.job_tags for job in cloud.jobs.values())
    assert first == second == "mine"
    assert one != other


def test_the_client_does_not_post_again_after_a_gateways_timeout(waits):
    cloud = Cloud()

    class Gateway(BaseHTTPRequestHandler):
        def do_POST(self):
            sent = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            cloud.accept(sent["program_id"], sent["backend"], sent["params"], job_tags=sent["tags"])
            self.send_error(504)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Gateway) as server:
        Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        session = RetrySession(f"http://127.0.0.1:{server.server_port}", backoff_factor=0)
        session.trust_env = False
        cloud._session, cloud.program_run = session, Runtime(session).program_run
        try:
            assert run(cloud) == tuple(cloud.jobs) == ("ibm-job-0",)
        finally:
            server.shutdown()
    assert session.adapters["http://"].max_retries.is_retry("POST", 504)


@pytest.mark.parametrize("error", [TIMEOUT, RequestsApiError("reset"), ConnectionError("cut off")])
def test_a_job_whose_reply_is_lost_is_found_by_its_tag(cloud, error):
    cloud.posts = [accepted_but(error)]
    assert run(cloud) == tuple(cloud.jobs) == ("ibm-job-0",)


def test_a_job_that_never_arrived_is_posted_again(cloud, waits):
    cloud.posts = [fail(TIMEOUT)]
    assert run(cloud) == tuple(cloud.jobs) == ("ibm-job-0",)
    assert waits == [1, 2, 4, 8]


def test_a_twin_that_shows_late_is_cancelled_and_no_other_job(cloud):
    run(cloud)
    listing = {"jobs": [cloud.job_get("ibm-job-0")], "count": 1}
    cloud.jobs_get = lambda **_: listing  # A service that ignores the filter.

    def both(accept):
        listing["jobs"][1:] = [cloud.job_get(accept(status="Queued")["id"])]
        listing["count"] = 2
        return accept()

    cloud.posts = [fail(TIMEOUT), both]
    assert run(cloud) == ("ibm-job-2",)
    assert [job.status for job in cloud.jobs.values()] == ["Completed", "Cancelled", "Completed"]


def test_a_refusal_is_not_posted_again(cloud, waits):
    cloud.posts = [fail(RequestsApiError("Usage exceeds instance limit", 409))]
    with pytest.raises(JobError, match=r"could not be submitted.*exceeds instance limit"):
        run(cloud)
    assert (cloud.jobs, waits) == ({}, [])


def test_a_rate_limit_is_waited_out(cloud, waits):
    cloud.posts = [fail(RequestsApiError("Too Many Requests", 429))] * 3
    assert (run(cloud), waits) == (("ibm-job-0",), [1, 2, 4])


def test_a_rate_limit_after_a_lost_reply_is_waited_out_too(cloud):
    cloud.posts = [fail(TIMEOUT), *[fail(RequestsApiError("Too Many Requests", 429))] * 3]
    assert run(cloud) == tuple(cloud.jobs) == ("ibm-job-0",)


def test_a_lasting_rate_limit_after_a_lost_reply_keeps_the_tag(cloud, tmp_path):
    cloud.posts = [accepted_but(TIMEOUT), *[fail(RequestsApiError("Too Many Requests", 429))] * 9]
    cloud.jobs_get = lambda **_: {"jobs": [], "count": 0}
    with pytest.raises(JobError, match="no job has the tag wirecut-"):
        run(cloud, journal=tmp_path / "run")
    del cloud.jobs_get
    assert run(cloud, journal=tmp_path / "run") == tuple(cloud.jobs) == ("ibm-job-0",)


def test_an_interrupt_in_the_search_for_twins_names_the_job(cloud):
    cloud.jobs_get = lambda **_: fail(KeyboardInterrupt())()
    with pytest.raises(KeyboardInterrupt, match="still running: ibm-job-0"):
        run(cloud)


@pytest.mark.parametrize(
    ("empty_listings", "statuses"), [(1, ["Completed"]), (5, ["Cancelled", "Completed"])]
)
def test_the_next_run_allows_for_a_job_that_is_listed_late(
    cloud, tmp_path, empty_listings, statuses
):
    status = "Completed" if empty_listings == 1 else "Queued"
    cloud.posts = [lambda accept: fail(SystemExit())(accept(status=status))]
    with pytest.raises(SystemExit):
        run(cloud, journal=tmp_path / "run")
    listings, jobs_get = iter([{"jobs": [], "count": 0}] * empty_listings), cloud.jobs_get
    cloud.jobs_get = lambda **filters: next(listings, None) or jobs_get(**filters)
    run(cloud, journal=tmp_path / "run")
    assert [job.status for job in cloud.jobs.values()] == statuses


def test_a_job_that_cannot_be_looked_for_is_found_by_the_next_run(cloud, tmp_path):
    cloud.posts, cloud.jobs_get = [accepted_but(TIMEOUT)], lambda **_: fail(TIMEOUT)()
    with pytest.raises(JobError, match="may have been accepted, but the search for its tag wire"):
        run(cloud, journal=tmp_path / "run")
    with pytest.raises(JobError, match=r"search for a job with the tag .* failed in 8 attempts"):
        run(cloud, journal=tmp_path / "run")
    del cloud.jobs_get
    assert run(cloud, journal=tmp_path / "run") == tuple(cloud.jobs) == ("ibm-job-0",)


def test_the_search_for_a_job_can_be_given_up(cloud, tmp_path):
    cloud.posts, cloud.jobs_get = [fail(TIMEOUT)], lambda **_: fail(TIMEOUT)()
    device = on(ibm_backend(cloud), journal=tmp_path / "run")
    with pytest.raises(JobError, match="To stop looking") as error:
        device.execute(tape_of(flip, shots=3))
    device.journal.give_up(re.search(r"give_up\('(.*)'\)", str(error.value))[1])
    assert run(cloud, journal=tmp_path / "run") == tuple(cloud.jobs) == ("ibm-job-0",)


@pytest.mark.parametrize("death", [accepted_but, fail])
def test_a_run_that_ends_in_a_submission_leaves_no_job_unrecorded(cloud, tmp_path, death):
    cloud.posts = [death(SystemExit())]
    with pytest.raises(SystemExit):
        run(cloud, journal=tmp_path / "run")
    for _ in range(2):
        assert run(cloud, journal=tmp_path / "run") == tuple(cloud.jobs) == ("ibm-job-0",)
