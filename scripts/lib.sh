# shellcheck shell=bash
# Shared by the scripts: messages, and the cache of things that are slow to make.

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
cache=$(realpath -m "${V6BLK_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/v6blk}")

say() {
	printf 'v6blk: %s\n' "$*" >&2
}

die() {
	say "$@"
	exit 1
}

# Run a command, and show its output only if it fails.
quietly() {
	local output
	output=$("$@" 2>&1) && return
	printf '%s\n' "$output" >&2
	return 1
}

# The words of some files, without their # comments, one a line.
words() {
	sed 's/#.*//' "$@" | xargs -n1
}

# cached NAME TITLE RECIPE [INPUT...]
#
# Set $entry to a directory in the cache, first calling `RECIPE DIR INPUT...` to
# fill it if need be. Its name holds a hash of the recipe's code and inputs, so
# checkouts that agree on them share it. An entry counts only once it has its
# .complete file; whatever an interrupted run left is made again.
#
# Call this as a plain command: in a condition, bash ignores a recipe's errors.
cached() {
	local name=$1 title=$2 recipe=$3 key lock
	shift 3
	key=$({ declare -f "$recipe"; printf '%s\n' "$@"; } | tr -d '[:space:]' | sha256sum)
	entry=$cache/$name-${key:0:12}
	[[ -e $entry/.complete ]] && return

	mkdir -p "$cache"
	exec {lock}>"$entry.lock"
	if ! flock --nonblock "$lock"; then
		say "waiting for another process that is $title"
		flock "$lock"
	fi
	if [[ ! -e $entry/.complete ]]; then
		rm -rf --one-file-system "$entry"
		mkdir "$entry"
		with_progress "$title" "$entry.log" "$recipe" "$entry" "$@"
		touch "$entry/.complete"
	fi
	exec {lock}>&-
}

# with_progress TITLE LOG COMMAND...
#
# Run a noisy command with its output in LOG, showing a line now and then.
with_progress() {
	local title=$1 log=$2 status
	shift 2
	say "$title"
	set +e
	(set -e; "$@") </dev/null 2>&1 | tee "$log" | sample_lines >&2
	status=${PIPESTATUS[0]}
	set -e
	if ((status != 0)); then
		tail -n 20 "$log" >&2
		die "failed while $title; the whole log is ${log##*/} in the cache"
	fi
}

sample_lines() {
	local line start=$SECONDS shown=$SECONDS
	while IFS= read -r line; do
		if ((SECONDS - shown >= 15)); then
			shown=$SECONDS
			printf '  %4ds  %.70s\n' $((shown - start)) "$line"
		fi
	done
}

# Start the calling script again inside the toolchain, unless it is there already.
ensure_inside() {
	[[ -n ${V6BLK_INSIDE:-} ]] && return
	local root=$1
	shift
	exec "$checkout/scripts/enter" --root "$root" "/src/$(realpath --relative-to="$checkout" "$0")" "$@"
}

# need PROGRAM|FILE PACKAGE: as root, install a missing host package; else name it.
need() {
	[[ -e $1 && $1 == /* ]] || command -v "$1" >/dev/null && return
	if ((EUID != 0)) || ! command -v apt-get >/dev/null; then
		die "$1 is missing: install the package '$2'"
	fi
	say "installing $2 on this machine"
	apt-get -qq update >&2 || say "apt-get update failed; trying the lists at hand"
	DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends "$2" >&2
}

# pip_install DIR REQUIREMENT...: a recipe for packages from PyPI, without what they depend on.
pip_install() {
	pip install --no-cache-dir --no-deps --root-user-action=ignore --target "$@"
}

# bootstrap [--OPTION=VALUE | PACKAGE]...: write a Debian 13 root to stdout as a tar.
bootstrap() {
	local word settings=(--mode=root)
	need mmdebstrap mmdebstrap
	need /usr/share/keyrings/debian-archive-keyring.gpg debian-archive-keyring
	if ((EUID != 0)); then
		need newuidmap uidmap
		grep -qE "^($(id -un)|$EUID):" /etc/subuid ||
			die "$(id -un) has no range in /etc/subuid: see --add-subuids in usermod(8)"
		settings=(--mode=unshare)
	fi
	for word; do
		[[ $word == --* ]] || word=--include=$word
		settings+=("$word")
	done
	local command=(mmdebstrap --verbose --variant=apt --format=tar --architectures=amd64
		--dpkgopt=force-unsafe-io "${settings[@]}" trixie - ${DEBIAN_MIRROR:+"$DEBIAN_MIRROR"})
	if ((EUID == 0)); then
		unshare --mount "${command[@]}"
	else
		"${command[@]}"
	fi
}

# make_root DIR ARGUMENT...: a recipe that unpacks what `bootstrap` makes.
#
# Going through tar leaves every file the caller's own, so that an ordinary user
# can delete the cache. mmdebstrap's mounts die with its mount namespace.
make_root() {
	local dir=$1
	shift
	bootstrap "$@" | tar -x -C "$dir" --no-same-owner --exclude='./dev/*'
	chmod -R u+rwX,ug-s "$dir"
	mkdir -p "$dir"/{src,cache,host,share,usr/lib/modules}
}
