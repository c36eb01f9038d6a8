# SPDX-License-Identifier: GPL-2.0
#
# What is installed where: for `make install`, and, but for the module, the package.

PREFIX ?= /usr/local
KDIR ?= /lib/modules/$(shell uname -r)/build
CARGO ?= cargo
# initramfs-tools looks only here and in /usr/share.
INITRAMFS ?= /etc/initramfs-tools
export CARGO_TARGET_DIR ?= build/installed-cargo

release = $(shell cut -d'"' -f2 '$(KDIR)/include/generated/utsrelease.h')
module = $(DESTDIR)/lib/modules/$(release)/updates/v6blk.ko
depmod = $(if $(DESTDIR),,depmod $(release))
wrap_grub = $(if $(DESTDIR),,-'$(PREFIX)/lib/v6blk/wrap-grub' $1)
tool := $(CARGO_TARGET_DIR)/release/v6blkctl
generated := $(CARGO_TARGET_DIR)/generated

# MODE:SOURCE:PATH, which is under PREFIX unless it is absolute
files := \
	755:$(tool):bin/v6blkctl \
	644:$(generated)/v6blkctl.8:share/man/man8/v6blkctl.8 \
	644:$(generated)/v6blkctl.bash:share/bash-completion/completions/v6blkctl \
	644:$(generated)/v6blkctl.fish:share/fish/vendor_completions.d/v6blkctl.fish \
	644:$(generated)/_v6blkctl:share/zsh/$(or $(ZSH_FUNCTIONS),site-functions)/_v6blkctl \
	644:packaging/v6blk.service:lib/systemd/system/v6blk.service \
	755:$(generated)/v6blk-generator:lib/systemd/system-generators/v6blk-generator \
	644:packaging/60-v6blk.rules:lib/udev/rules.d/60-v6blk.rules \
	644:$(generated)/63-v6blk-backing.rules:lib/udev/rules.d/63-v6blk-backing.rules \
	755:$(generated)/hook:$(INITRAMFS)/hooks/v6blk \
	755:$(generated)/script:$(INITRAMFS)/scripts/local-top/v6blk \
	755:$(generated)/script:$(INITRAMFS)/scripts/local-block/v6blk \
	755:$(generated)/premount:$(INITRAMFS)/scripts/local-premount/v6blk \
	755:$(generated)/grub-install:lib/v6blk/grub-install \
	755:$(generated)/wrap-grub:lib/v6blk/wrap-grub
templates := v6blk-generator 63-v6blk-backing.rules initramfs/hook initramfs/script \
	initramfs/premount grub/grub-install grub/wrap-grub

field = $(word $1,$(subst :, ,$2))
destination = '$(DESTDIR)$(if $(filter /%,$(call field,3,$1)),,$(PREFIX)/)$(call field,3,$1)'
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
	for name in $(templates); do \
		sed 's,@BINDIR@,@PREFIX@/bin,g; s,@PREFIX@,$(PREFIX),g' packaging/$$name \
			>$(generated)/$${name##*/} || exit; \
	done

install-tool: tool
	$(foreach file,$(files),$(call install_file,$(file)))
	$(call wrap_grub)

uninstall:
	$(call wrap_grub,--undo)
	rm -f '$(module)' $(foreach file,$(files),$(call destination,$(file)))
	$(depmod)
