# Every target makes its own environment. Example: make test PYTHON=python3.12 VENV=/tmp/venv
PYTHON ?= python3
VENV ?= .venv
# Extra pip requirements for every install, such as "jax==0.10.2".
PINS ?=
# The files that test and test-slow run.
TESTS ?= tests
# A _kernel.so built from these sources, for a new environment to use in place of compiling its own.
KERNEL ?=
# Where `make wheel` puts it.
DIST ?= dist
# What gpu-wheels fills, and gpu-check installs from.
GPU_WHEELS ?= .gpu-wheels
# Arguments of gpu-check, such as "--shapes small --batches 4096".
GPU_OPTIONS ?=

BIN := $(abspath $(VENV))/bin
INSTALL := "$(BIN)/python" -m pip install --quiet --disable-pip-version-check $(PINS)
KERNEL_SOURCES := CMakeLists.txt jaxipm/_thresholds.py jaxipm/_native/sources.py $(shell find jaxipm/_native/src -type f)
FOR_TORCH := jaxipm/torch.py jaxipm/_torch
SANITIZED := $(VENV)/sanitized
BY_CLANG := $(abspath $(VENV))/clang
# The oldest that jaxlib runs on.
GLIBC := 2.27
ARCH := $(shell uname -m)
FOR_ARM := $(abspath $(VENV))/arm
FOR_GPU := $(abspath $(VENV))-gpu
# The GPU's environment runs the checkout itself, so it borrows the kernel of the ordinary one.
WITH_KERNEL := JAXIPM_KERNEL="$$("$(BIN)/python" -c 'from jaxipm._native import loader; print(loader.library_path())')"
# Each instruction set is the same source at another width, so the sanitizers take the narrowest and the widest only.
WIDEST := $(shell grep -qsw avx512vl /proc/cpuinfo && echo avx512 || echo avx2)
BUILD_TWO_WIDTHS := --config-settings cmake.define.JAXIPM_INSTRUCTION_SETS=$(WIDEST)
TEST_TWO_WIDTHS := --deselect "tests/test_kernel_handlers.py::test_narrower_instruction_sets[256]"
# JAX's CPU collectives listen on the address of the host's name, hence the new name.
ISOLATED := unshare --map-root-user --net --uts sh -c 'ip link set lo up && hostname localhost && exec "$$@"' isolated

.PHONY: demo test test-slow test-emulated test-clang test-gpu-compile sanitize lint docs examples notebooks
.PHONY: lint-torch test-torch test-arm wheel benchmark launches gpu-wheels gpu-check gpu-rehearsal

demo: $(VENV)/.package
	"$(BIN)/python" examples/demo.py

test: $(VENV)/.extra-test
	"$(BIN)/python" -m pytest -n 2 --dist loadfile -m "not slow" $(TESTS)

test-slow: $(VENV)/.extra-test
	"$(BIN)/python" -m pytest -n 2 --dist loadfile -m slow $(TESTS)

test-emulated: $(VENV)/.extra-test
	JAXIPM_EMULATE_GPU=1 "$(BIN)/python" -m pytest -n 2 --dist loadfile -m "emulated and not slow" $(TESTS)

test-clang: $(VENV)/.extra-test $(BY_CLANG)/.built
	JAXIPM_REQUIRE_KERNEL=1 JAXIPM_KERNEL="$(BY_CLANG)/jaxipm/_native/_kernel.so" \
	"$(BIN)/python" -m pytest -n 2 -k "not xla" -m "not slow" \
		tests/test_kernel*.py tests/test_rounding.py tests/test_semidefinite.py

test-torch: $(VENV)/.extra-test $(VENV)/.extra-torch
	"$(BIN)/python" -m pytest tests/test_torch*.py

# It needs Debian's g++-aarch64-linux-gnu and qemu-user.
test-arm: $(VENV)/.extra-test $(FOR_ARM)/.built
	JAXIPM_ARM_DRIVER="qemu-aarch64 -L /usr/aarch64-linux-gnu '$(FOR_ARM)/driver' '$(FOR_ARM)/jaxipm/_native/_kernel.so'" \
	"$(BIN)/python" -m pytest tests/test_arm.py

wheel: $(BY_CLANG)/.built
	PATH="$(BIN):$$PATH" auditwheel repair --plat manylinux_$(subst .,_,$(GLIBC))_$(ARCH) --only-plat \
		--wheel-dir "$(DIST)" "$(BY_CLANG)"/*.whl

# Python is not built with the sanitizers, so their runtime is preloaded, and with it the C++ one, whose exceptions
# they intercept. Python frees little at exit, so leak reports are off. pytest must not capture a dying report.
sanitize: $(VENV)/.extra-test $(SANITIZED)/.built
	JAXIPM_REQUIRE_KERNEL=1 JAXIPM_KERNEL="$(abspath $(SANITIZED))/jaxipm/_native/_kernel.so" \
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 UBSAN_OPTIONS=print_stacktrace=1 \
	"$(BIN)/python" -m pytest --capture=sys $(TEST_TWO_WIDTHS) \
		tests/test_kernel.py tests/test_kernel_handlers.py tests/test_emulator.py tests/test_semidefinite.py

lint: $(VENV)/.extra-lint $(VENV)/.extra-plot $(VENV)/.extra-cvxpy
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/lint-imports" --no-cache
	"$(BIN)/pyright" --pythonpath "$(BIN)/python" $(filter-out $(FOR_TORCH),$(wildcard jaxipm/*.py jaxipm/_[!_]*))

lint-torch: $(VENV)/.extra-lint $(VENV)/.extra-torch
	"$(BIN)/pyright" --pythonpath "$(BIN)/python" $(FOR_TORCH)

docs: $(VENV)/.extra-docs
	"$(BIN)/mkdocs" build --strict

# The distributed example opens ports, so it runs only in a network namespace that has nothing but loopback.
examples: $(VENV)/.extra-examples
	set -e; for example in $(filter-out examples/distributed.py,$(wildcard examples/[!_]*.py)); do \
		echo "$$example"; "$(BIN)/python" "$$example" --quick; done
	if $(ISOLATED) true; then $(ISOLATED) "$(BIN)/python" examples/distributed.py --quick; \
		else echo "SKIPPED examples/distributed.py: it needs a network namespace (Linux, unshare and ip)."; fi

notebooks: $(VENV)/.extra-notebooks $(VENV)/.extra-examples
	PATH="$(BIN):$$PATH" "$(BIN)/jupyter-execute" --timeout=900 notebooks/*.ipynb

benchmark: $(VENV)/.extra-benchmarks
	"$(BIN)/python" -m benchmarks.speed

launches: $(FOR_GPU)/.ready $(VENV)/.package
	$(WITH_KERNEL) "$(FOR_GPU)/bin/python" -m benchmarks.gpu_programs
	$(WITH_KERNEL) "$(FOR_GPU)/bin/python" -m benchmarks.launches

test-gpu-compile: $(FOR_GPU)/.ready $(VENV)/.package
	$(WITH_KERNEL) "$(FOR_GPU)/bin/python" -m benchmarks.launches --check
	$(WITH_KERNEL) "$(FOR_GPU)/bin/python" -m benchmarks.gpu_programs --check

# For a GPU machine that has JAX and no network: run this where there is one, and take the folder along.
gpu-wheels:
	rm -f "$(GPU_WHEELS)"/*.whl "$(GPU_WHEELS)"/scipy/*.whl
	$(PYTHON) -m pip download --quiet --disable-pip-version-check --no-deps --only-binary :all: --dest "$(GPU_WHEELS)" \
		equinox optax jaxtyping qpax absl-py typing-extensions wadler-lindig
	$(PYTHON) -m pip download --quiet --disable-pip-version-check --no-deps --dest "$(GPU_WHEELS)/scipy" scipy
	$(PYTHON) -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir "$(GPU_WHEELS)" .
	$(PYTHON) -m zipfile --list "$(GPU_WHEELS)"/jaxipm_layer-*.whl | grep "_native/_kernel"

# No environment: it needs the JAX that $(PYTHON) has, which works with the machine's driver.
# A recent JAX comes without SciPy, whose wheel suits only one Python, so that is installed only if it is missing.
gpu-check:
	@set -e; site=$$(mktemp -d); trap 'rm -rf "$$site"' EXIT; \
	if [ -d "$(GPU_WHEELS)" ]; then $(PYTHON) -m pip install --quiet --disable-pip-version-check --no-index --no-deps \
		--no-compile --target "$$site" --find-links "$(GPU_WHEELS)/scipy" "$(GPU_WHEELS)"/*.whl \
		$$($(PYTHON) -c 'import scipy' 2> /dev/null || echo scipy); fi; \
	PYTHONPATH="$$site$${PYTHONPATH:+:$$PYTHONPATH}" $(PYTHON) -m benchmarks.gpu_check $(GPU_OPTIONS)

gpu-rehearsal: $(VENV)/.qpax
	"$(BIN)/python" -m benchmarks.gpu_check --rehearse

# The CUDA plugin would make every other target look for a GPU.
$(FOR_GPU)/.ready: pyproject.toml Makefile
	$(PYTHON) -m venv "$(FOR_GPU)"
	"$(FOR_GPU)/bin/python" -m pip install --quiet --disable-pip-version-check \
		"jax[cuda13-local]" nvidia-cuda-nvrtc qpax equinox optax scipy
	@touch "$@"

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv "$(VENV)"

# Editable, so that only a change to the kernel or the metadata needs a new install.
$(VENV)/.package: pyproject.toml $(KERNEL_SOURCES) | $(VENV)/pyvenv.cfg
ifeq ($(KERNEL),)
	@echo "Installing jaxipm into $(VENV) and compiling its kernel; this takes a few minutes."
	@$(INSTALL) --editable .
else
	@echo "Installing jaxipm into $(VENV), with a link to $(KERNEL) where its kernel would be."
	@$(INSTALL) --editable . --config-settings wheel.cmake=false
	@folder="$$("$(BIN)/python" -c 'import sysconfig; print(sysconfig.get_path("platlib"))')/jaxipm/_native" && \
		mkdir -p "$$folder" && ln -sf "$(abspath $(KERNEL))" "$$folder/_kernel$(suffix $(KERNEL))"
endif
	@touch "$@"

$(VENV)/.qpax: | $(VENV)/.package
	@$(INSTALL) qpax
	@touch "$@"

# Only the extra's requirements: installing ".[extra]" would compile the kernel again.
$(VENV)/.extra-%: pyproject.toml | $(VENV)/.package
	@echo "Installing the $* extra into $(VENV)."
	@"$(BIN)/python" -c 'import tomllib; project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
		print(*project["optional-dependencies"]["$*"], sep="\n")' > "$@.txt"
	@$(INSTALL) --requirement "$@.txt"
	@touch "$@"

# A failed compile still installs, without the kernel, hence the check.
$(SANITIZED)/.built: pyproject.toml $(KERNEL_SOURCES) | $(VENV)/pyvenv.cfg
	rm -rf "$(SANITIZED)"
	"$(BIN)/python" -m pip install --quiet --disable-pip-version-check --no-deps --target "$(SANITIZED)" . \
		--config-settings cmake.define.JAXIPM_SANITIZE=ON $(BUILD_TWO_WIDTHS) \
		--config-settings cmake.build-type=None --config-settings install.strip=false
	test -f "$(SANITIZED)/jaxipm/_native/_kernel.so"
	@touch "$@"

# The ziglang wheel holds a whole Clang, which links against any glibc, and links the C++ library in.
$(BY_CLANG)/.built: $(shell find jaxipm -name '*.py') $(KERNEL_SOURCES) $(VENV)/.extra-wheel
	rm -rf "$(BY_CLANG)"
	printf '#!/bin/sh\nexec env -u PYTHONPATH "%s" -m ziglang c++ -target $(ARCH)-linux-gnu.$(GLIBC) "$$@"\n' \
		"$(BIN)/python" > "$(BIN)/zig-clang++"
	chmod +x "$(BIN)/zig-clang++"
	CXX="$(BIN)/zig-clang++" "$(BIN)/python" -m pip wheel --quiet --disable-pip-version-check --no-deps \
		--wheel-dir "$(BY_CLANG)" .
	"$(BIN)/python" -m zipfile --extract "$(BY_CLANG)"/*.whl "$(BY_CLANG)"
	test -f "$(BY_CLANG)/jaxipm/_native/_kernel.so"
	@touch "$@"

$(FOR_ARM)/.built: pyproject.toml $(KERNEL_SOURCES) tests/arm/driver.cc | $(VENV)/pyvenv.cfg
	rm -rf "$(FOR_ARM)"
	CXX=aarch64-linux-gnu-g++ "$(BIN)/python" -m pip install --quiet --disable-pip-version-check --no-deps \
		--target "$(FOR_ARM)" .
	test -f "$(FOR_ARM)/jaxipm/_native/_kernel.so"
	aarch64-linux-gnu-g++ -std=c++17 -O1 -I jaxipm/_native/src tests/arm/driver.cc -ldl -o "$(FOR_ARM)/driver"
	@touch "$@"
