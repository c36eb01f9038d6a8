# SPDX-License-Identifier: GPL-2.0
#
# The ways in. docs/development.md explains them; Kbuild describes the module.

KERNEL ?= stock
JOBS ?= $(if $(ARGS),0,auto)

# A file on this machine, as the toolchain and the guest see it.
ifdef TRACE
export V6BLK_TRACE := /host$(shell realpath -m -- '$(TRACE)')
endif

ENTER := scripts/enter
PYTEST = scripts/pytest --numprocesses $(JOBS) --maxprocesses 8 --dist worksteal

MAIN_TESTS := tests/integrity tests/durability
OTHER_KERNELS := KERNEL_FLAVOUR=rt KERNEL_FLAVOUR=cloud KERNEL_SERIES=7.2 \
	ARCH=arm64 'ARCH=arm64 KERNEL_FLAVOUR=16k'

.PHONY: help run shell module kdir check test test-host test-loom test-guest test-debug \
	test-kernels soak test-system test-package bench experiments deb install uninstall fmt clippy lint clean
.NOTPARALLEL:
.DEFAULT_GOAL := $(if $(KDIR),kdir,help)

help:
	@sed -n 's/^\([a-z-]*\):.*## /\1|/p' Makefile | awk -F'|' '{ printf "make %-14s%s\n", $$1, $$2 }'
	@echo 'make KDIR=DIR      build against a prepared, Rust-enabled kernel tree'

run: ## set up, boot, load, mkfs, mount, work, and show the counters
	@qemu/run --kernel $(KERNEL) --no-ctl --timeout 300 -- scripts/demo </dev/null

shell: ## a root shell in the VM, with the module loaded; ARGS go to qemu/run
	@qemu/run --kernel $(KERNEL) --tty $(ARGS) -- 'insmod $$V6BLK_KO && exec bash'

module: ## build v6blk.ko for KERNEL=stock or debug
	@scripts/module $(KERNEL)

kdir:
	mkdir -p build/kdir
	$(MAKE) -C '$(KDIR)' M='$(CURDIR)' MO='$(CURDIR)/build/kdir' modules

check: ## a quick verdict: formatting, the crates' tests and one guest's smoke test
	@scripts/lint rustfmt ruff_format
	$(MAKE) --no-print-directory test-host
	$(ENTER) pytest -m smoke

test: test-host test-loom test-guest ## test-host, test-loom and test-guest

test-host: ## the crates' tests
	$(ENTER) cargo test --workspace

test-loom: ## the cache's locks and atomics, in every interleaving
	$(ENTER) env RUSTFLAGS='--cfg loom' \
		cargo test --release --target-dir build/loom --package v6blk-sim --test loom

test-guest: ## the module's tests, in the VM; ARGS go to pytest
	$(PYTEST) --kernel $(KERNEL) $(ARGS)

test-debug: ## the tests marked `debug`, under KASAN, lockdep and kmemleak
	$(ENTER) pytest --kernel debug -m debug $(ARGS)

test-kernels: ## the main tests on rt, cloud, the older series, and arm64 with both page sizes
	failed=; for kernel in $(OTHER_KERNELS); do \
		env $$kernel $(PYTEST) $(or $(ARGS),$(MAIN_TESTS)) || failed="$$failed [$$kernel]"; \
	done; [ -z "$$failed" ] || { echo "failed with$$failed" >&2; exit 1; }

soak: ## the long ones: more seeds, the matrix of loads and disks, faults below a file, power cuts, test-system and other kernels
	$(ENTER) env SEEDS=$(or $(SEEDS),500..10000) MIXES=$(or $(MIXES),150..600) \
		LOG_SEEDS=$(or $(LOG_SEEDS),150..3000) TRACE_SEEDS=$(or $(TRACE_SEEDS),3000..100000) \
		cargo test --workspace
	FILE_SEEDS=$(or $(FILE_SEEDS),33..363) $(PYTEST) tests/durability/test_file_campaign.py
	$(ENTER) pytest -m soak
	$(ENTER) python3 -m tests.powercut
	$(MAKE) --no-print-directory test-system
	$(MAKE) --no-print-directory test-kernels
	$(MAKE) --no-print-directory test-debug
	$(ENTER) cargo run --release --example matrix

test-system: deb ## systemd, udev, a cached root and `make install`, with a module built outside the guest
	system=$$(tests/system/make-system quick) && \
		$(ENTER) env V6BLK_SYSTEM="$$system" pytest tests/system $(ARGS)

test-package: deb ## install, use and purge the package in a guest; slow
	system=$$(tests/system/make-system package) && \
		$(ENTER) env V6BLK_SYSTEM="$$system" pytest tests/package $(ARGS)

bench: ## v6blk beside its peers
	$(ENTER) python3 -m bench $(ARGS)

experiments: ## the classic buffer cache experiments
	$(ENTER) python3 -m experiments $(ARGS)

deb: ## build/v6blk-dkms_*.deb, for Debian 13
	@packaging/make-deb

install: ## build with this machine's tools and install, for other distributions
	$(MAKE) -f packaging/install.mk install

uninstall: ## undo `make install`
	$(MAKE) -f packaging/install.mk uninstall

fmt: ## format the Rust and the Python
	@scripts/lint --fix

clippy: ## clippy on the module and the crates
	@scripts/lint clippy_module clippy_crates

lint: ## every linter
	@scripts/lint

clean: ## remove build/; the cache stays
	rm -rf --one-file-system build
