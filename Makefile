PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long test-oldest test-system test-arm test-slam test-peers bench faults recovery fuzz soak memory

demo: $(VENV)/.tools
	mkdir -p out
	$(BIN)/fusionctl demo --report out/demo.html

test: $(VENV)/.test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 2 --dist worksteal

# Some of these need the reference recordings.
test-long: $(VENV)/.test
	$(BIN)/pytest -m long --numprocesses 2

# The daemon, on exactly the least versions that pyproject.toml allows.
test-oldest:
	test -x $(VENV)-oldest/bin/pip || $(PYTHON) -m venv $(VENV)-oldest
	$(VENV)-oldest/bin/pip install --quiet --editable . pytest hypothesis $$($(PYTHON) -c \
		'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"])' | sed 's/>=/==/g')
	$(VENV)-oldest/bin/pytest tests/test_daemon.py tests/test_recording.py -k 'every_sensor or bit_for_bit or format_1 or listed_key'

# Needs root, qemu-system-x86, mmdebstrap and e2fsprogs. Run it whenever a unit or `fusionctl install` changes.
test-system: $(VENV)/.test
	$(BIN)/pytest -m system -s -x tests/system

# Needs qemu-user-static, and apt with Debian's archive.
test-arm: $(VENV)/.test
	$(BIN)/pytest -m arm -s tests/test_arm.py

# Against other people's programs. Needs the Debian packages that .ci/run names.
test-peers: $(VENV)/.peers
	$(BIN)/pytest -m peers --numprocesses 2

# The wheel of ORB-SLAM3 links these system libraries.
test-slam: $(VENV)/.test $(VENV)/.orbslam3
	$(BIN)/python -c 'import pyorbslam3' 2>/dev/null || $(if $(filter 0,$(shell id -u)),,sudo) sh -c \
		'apt-get update && apt-get install -y libgl1 libegl1 libopengl0 libsm6 libice6 libx11-6 libxext6'
	$(BIN)/pytest -m slam -s tests/test_real_slam.py

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed $(DRIVE)

faults: $(VENV)/.tools
	$(BIN)/python -m benchmarks.faults 30000 1000

recovery: $(VENV)/.tools
	$(BIN)/python -m benchmarks.recovery

fuzz: $(VENV)/.fuzz
	$(BIN)/python -m benchmarks.fuzz

soak: $(VENV)/.tools
	$(BIN)/python -m benchmarks.soak

memory: $(VENV)/.tools
	$(BIN)/python -m benchmarks.memory

# One stamp for each extra of pyproject.toml.
$(VENV)/.%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
