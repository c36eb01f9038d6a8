# SPDX-License-Identifier: GPL-2.0

obj-m := v6blk.o
v6blk-y := rust/module/main.o $(addprefix rust/module/sys/,helpers.o user/events.o)

# <trace/define_trace.h> includes events.h a second time, by name.
ccflags-y := -I$(src)/rust/module/sys/user
