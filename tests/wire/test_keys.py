import json
import os
import shutil
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest
import zmq

from ambuswarm.core.errors import InputError
from ambuswarm.wire.allow_list import sign_list
from ambuswarm.wire.keys import LIST_FILE, OPERATOR, SECRET_FILE, open_keyring
from ambuswarm.wire.operator_key import OPERATOR_FILE, Operator


@pytest.fixture
def operator(tmp_path):
    operator = Operator.create(tmp_path / "operator")
    operator.enrol({name: tmp_path / name for name in ["A", "B", "Ñandú 3"]})
    return operator


def test_libzmq_derives_the_same_public_key(operator, tmp_path):
    keyring = open_keyring(tmp_path / "Ñandú 3")
    assert keyring.public_key == zmq.curve_public(keyring.secret_key)
    other = open_keyring(tmp_path / "A")
    assert other.key_of("Ñandú 3") == keyring.public_key != other.public_key
    assert other.name_of(keyring.public_key) == "Ñandú 3"
    assert other.name_of(operator.keyring().public_key) == OPERATOR
    assert other.name_of(zmq.curve_keypair()[0]) is None


def test_secrets_are_private_whatever_the_umask(tmp_path):
    before = os.umask(0)
    try:
        Operator.create(tmp_path).enrol({"A": tmp_path / "A"})
    finally:
        os.umask(before)
    for path in [tmp_path / OPERATOR_FILE, tmp_path / "A" / SECRET_FILE]:
        assert stat.S_IMODE(path.stat().st_mode) == 0o600


@pytest.mark.parametrize("mode", [0o644, 0o604, 0o660])
def test_a_secret_that_others_can_use_is_refused(operator, tmp_path, mode):
    (tmp_path / "A" / SECRET_FILE).chmod(mode)
    with pytest.raises(InputError, match="chmod 600"):
        open_keyring(tmp_path / "A")


def test_an_adopted_list_outlives_a_restart_and_cannot_be_rolled_back(operator, tmp_path):
    keyring = open_keyring(tmp_path / "A", tmp_path / "state")
    old = keyring.signed_list()
    operator.revoke(["B"])
    assert keyring.adopt(operator.signed_list())
    assert not keyring.adopt(operator.signed_list())
    assert not keyring.adopt(old)
    assert (tmp_path / "A" / LIST_FILE).read_bytes() == old
    restarted = open_keyring(tmp_path / "A", tmp_path / "state")
    assert (restarted.edition, restarted.key_of("B")) == (2, None)


@pytest.mark.parametrize(
    "edit",
    [
        lambda listed: listed.update(edition=9),
        lambda listed: listed["members"].pop("A"),
        lambda listed: listed["members"].update(C=listed["members"]["A"]),
        lambda listed: listed.pop("signature"),
        lambda listed: listed.update(members=[1]),
    ],
)
def test_an_edited_list_is_not_adopted(operator, tmp_path, edit):
    keyring = open_keyring(tmp_path / "A")
    operator.revoke(["B"])
    listed = json.loads(operator.signed_list())
    untouched = json.dumps(listed, sort_keys=True).encode()
    edit(listed)
    assert not keyring.adopt(json.dumps(listed).encode())
    assert keyring.adopt(untouched)


def test_another_fleets_list_is_not_adopted(operator, tmp_path):
    stranger = Operator.create(tmp_path / "stranger")
    for name in "XYZ":
        stranger.enrol({name: tmp_path / name})
    keyring = open_keyring(tmp_path / "A")
    assert not keyring.adopt(stranger.signed_list())
    stranger.copy_list_to([tmp_path / "A"])
    assert not keyring.refresh()
    with pytest.raises(InputError, match="not signed by this fleet's operator"):
        open_keyring(tmp_path / "A")


def test_a_list_copied_into_the_folder_is_noticed_once_it_is_whole(operator, tmp_path):
    keyring = open_keyring(tmp_path / "A", tmp_path / "state")
    assert not keyring.refresh()
    operator.enrol({"C": tmp_path / "C"})
    (tmp_path / "A" / LIST_FILE).write_bytes(operator.signed_list()[:100])
    assert not keyring.refresh()
    (tmp_path / "A" / LIST_FILE).write_bytes(operator.signed_list())
    assert keyring.refresh()
    assert keyring.key_of("C") == open_keyring(tmp_path / "C").public_key


def test_a_revoked_key_does_not_start(operator, tmp_path):
    operator.revoke(["B"])
    operator.copy_list_to([tmp_path / "B"])
    with pytest.raises(InputError, match="revoked or replaced"):
        open_keyring(tmp_path / "B")


def test_a_failed_revocation_changes_nothing(operator):
    before = operator.signed_list()
    for names in [["A", "nobody"], [OPERATOR]]:
        with pytest.raises(InputError, match="no key to revoke"):
            operator.revoke(names)
    assert operator.signed_list() == before


def test_changes_made_at_once_all_count(operator, tmp_path):
    names = [f"N{number}" for number in range(8)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda name: operator.enrol({name: tmp_path / name}), names))
    assert operator.allow_list().edition == 9
    assert operator.allow_list().members.keys() >= set(names)


def test_the_operators_key_is_never_overwritten(operator):
    with pytest.raises(InputError, match="already holds"):
        Operator.create(operator.folder)


def copy_of(operator, folder):
    return Operator(shutil.copytree(operator.folder, folder))


def test_a_unit_follows_any_number_of_new_keys_and_never_goes_back(operator, tmp_path):
    keyring, old_copies = open_keyring(tmp_path / "A", tmp_path / "state"), []
    for number in range(3):
        old_copies.append(copy_of(operator, tmp_path / f"old{number}"))
        operator.rotate()
        operator.enrol({f"N{number}": tmp_path / f"N{number}"})
    assert keyring.adopt(operator.signed_list())
    assert open_keyring(tmp_path / "N0").adopt(operator.signed_list())
    for old in old_copies:
        assert keyring.name_of(old.keyring().public_key) is None
        for _ in range(keyring.edition + 1):
            old.rotate()
        assert not keyring.adopt(old.signed_list())
        old.copy_list_to([tmp_path / "A"])
        assert not keyring.refresh()
        assert open_keyring(tmp_path / "A", tmp_path / "state").edition == keyring.edition


@pytest.mark.parametrize("own_steps", [0, 1])
def test_a_stranger_cannot_borrow_a_succession(operator, tmp_path, own_steps):
    keyring, stranger = open_keyring(tmp_path / "A"), Operator.create(tmp_path / "stranger")
    operator.rotate()
    stranger.rotate()
    steps = operator.successions + stranger.successions[:own_steps]
    assert not keyring.adopt(sign_list(9, {}, stranger._signing_key, steps))


def test_a_relay_cannot_take_off_the_successions_that_others_need(operator, tmp_path):
    operator.rotate()
    operator.enrol({"C": tmp_path / "C"})
    operator.revoke(["B"])
    stripped = json.loads(operator.signed_list()) | {"successions": []}
    assert not open_keyring(tmp_path / "C").adopt(json.dumps(stripped).encode())


def test_a_command_that_began_before_a_rotation_signs_with_the_new_key(operator, tmp_path):
    keyring, slower = open_keyring(tmp_path / "A"), Operator(operator.folder)
    operator.rotate()
    assert keyring.adopt(operator.signed_list())
    slower.revoke(["B"])
    assert keyring.adopt(slower.signed_list())


def test_a_rotation_that_was_cut_short_can_be_made_again(operator, tmp_path):
    before = operator.signed_list()
    operator.rotate()
    (operator.folder / LIST_FILE).write_bytes(before)
    Operator(operator.folder).rotate()
    assert open_keyring(tmp_path / "A").adopt(operator.signed_list())


def test_systemd_hands_the_secret_over_as_a_credential(operator, tmp_path, monkeypatch):
    (tmp_path / "credentials").mkdir()
    (tmp_path / "A" / SECRET_FILE).rename(tmp_path / "credentials" / SECRET_FILE)
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path / "credentials"))
    assert open_keyring(tmp_path / "A").name == "A"


@pytest.mark.parametrize("file", [SECRET_FILE, LIST_FILE])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace('"version": 1', '"version": 3'), "Upgrade ambuswarm"),
        (lambda text: text[:50], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: '{"format": "other", "version": 1}', "is not an ambuswarm"),
        (lambda text: " " * 10**6, "larger than the limit"),
    ],
)
def test_a_bad_file_is_named(operator, tmp_path, file, change, message):
    path = tmp_path / "A" / file
    path.write_text(change(path.read_text()))
    with pytest.raises(InputError, match=f"{file}.*{message}"):
        open_keyring(tmp_path / "A")
