# SPDX-License-Identifier: GPL-2.0
#
# What is installed where: for `make install`, and, but for the module, the package.

PREFIX ?= /usr/local
KDIR ?= /lib/modules/$(shell uname -r)/build
CARGO ?= cargo
export CARGO_TARGET_DIR ?= build/installed-cargo

release = $(shell cut -d'"' -f2 '$(KDIR)/include/generated/utsrelease.h')
module = $(DESTDIR)/lib/modules/$(release)/updates/v6blk.ko
depmod = $(if $(DESTDIR),,depmod $(release))
tool := $(CARGO_TARGET_DIR)/release/v6blkctl
generated := $(CARGO_TARGET_DIR)/generated

# MODE:SOURCE:PATH UNDER PREFIX
files := \
	755:$(tool):bin/v6blkctl \
	644:$(generated)/v6blkctl.8:share/man/man8/v6blkctl.8 \
	644:$(generated)/v6blkctl.bash:share/bash-completion/completions/v6blkctl \
	644:$(generated)/v6blkctl.fish:share/fish/vendor_completions.d/v6blkctl.fish \
	644:$(generated)/_v6blkctl:share/zsh/$(or $(ZSH_FUNCTIONS),site-functions)/_v6blkctl \
	644:packaging/v6blk.service:lib/systemd/system/v6blk.service \
	755:packaging/v6blk-generator:lib/systemd/system-generators/v6blk-generator \
	644:packaging/60-v6blk.rules:lib/udev/rules.d/60-v6blk.rules

field = $(word $1,$(subst :, ,$2))
destination = '$(DESTDIR)$(PREFIX)/$(call field,3,$1)'
define install_file
	install -D -m $(call field,1,$1) $(call field,2,$1) $(call destination,$1)

endef

.PHONY: install install-module install-tool tool uninstall
install: install-module install-tool

install-module:
	packaging/build-module '$(KDIR)'
	install -D -m 644 build/installed/v6blk.ko '$(module)'
	$(depmod)

tool:
	$(CARGO) build --release --locked --package v6blkctl
	mkdir -p $(generated)
	$(tool) generate $(generated)

install-tool: tool
	$(foreach file,$(files),$(call install_file,$(file)))

uninstall:
	rm -f '$(module)' $(foreach file,$(files),$(call destination,$(file)))
	$(depmod)
