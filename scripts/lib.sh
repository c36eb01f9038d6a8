# shellcheck shell=bash
# Shared by the scripts: messages, architectures, and the cache of things that are slow to make.

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
cache=$(realpath -m "${V6BLK_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/v6blk}")

say() {
	printf 'v6blk: %s\n' "$*" >&2
}

die() {
	say "$@"
	exit 1
}

# Debian's name for an architecture.
debian_arch() {
	case $1 in
	amd64 | x86_64 | x86-64 | x86) echo amd64 ;;
	arm64 | aarch64) echo arm64 ;;
	*) die "v6blk runs on amd64 and arm64, not on '$1'" ;;
	esac
}

# $arch is the guest's architecture. If that is not the host's, $cross is the prefix of its compiler.
host_arch=$(debian_arch "$HOSTTYPE") || exit
arch=$(debian_arch "${ARCH:-${V6BLK_ARCH:-$host_arch}}") || exit
case $host_arch:$arch in
amd64:arm64) cross=aarch64-linux-gnu- ;;
arm64:amd64) die "an arm64 host runs only arm64 guests" ;;
*) cross= ;;
esac

# The same for kbuild, which takes them from the environment.
target_kbuild() {
	export ARCH=${arch/amd64/x86} CROSS_COMPILE=$cross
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
# .complete file; whatever an interrupted run left is made again. A function
# named `before_RECIPE` is called first, where the user sees what it says.
#
# Call this as a plain command: in a condition, bash ignores a recipe's errors.
cached() {
	local name=$1 title=$2 recipe=$3 key lock
	shift 3
	key=$({ declare -f "$recipe"; printf '%s\n' "$@"; } | tr -d '[:space:]' | sha256sum)
	entry=$cache/$name-${key:0:12}
	[[ -e $entry/.complete ]] && return

	if declare -F "before_$recipe" >/dev/null; then
		"before_$recipe"
	fi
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

# require_host sandbox|bootstrap
#
# See that this machine can enter a root, or also make one. As root, install the
# packages that it lacks. Otherwise stop, with one message that names all it lacks.
require_host() {
	local packages=() lacks=() user file ranges=
	command -v bwrap >/dev/null || packages+=(bubblewrap)
	if [[ $1 == bootstrap ]]; then
		command -v mmdebstrap >/dev/null || packages+=(mmdebstrap)
		[[ -e /usr/share/keyrings/debian-archive-keyring.gpg ]] || packages+=(debian-archive-keyring)
		((EUID == 0)) || command -v newuidmap >/dev/null || packages+=(uidmap)
	fi

	if ((${#packages[@]} > 0 && EUID == 0)) && command -v apt-get >/dev/null; then
		say "installing ${packages[*]} on this machine"
		apt-get -qq update >&2 || say "apt-get update failed; trying the lists at hand"
		DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends "${packages[@]}" >&2
	elif ((${#packages[@]} > 0)); then
		lacks+=("packages: on Debian or Ubuntu, apt install ${packages[*]}")
	fi
	((EUID != 0 || ${#lacks[@]} > 0)) || return 0

	user=$(id -un 2>/dev/null) || user=$EUID
	if ((EUID != 0)) && [[ $1 == bootstrap ]]; then
		for file in /etc/subuid /etc/subgid; do
			grep -qsE "^($user|$EUID):" $file || ranges+="${ranges:+ and }$file"
		done
		[[ -z $ranges ]] ||
			lacks+=("a range in $ranges: see --add-subuids and --add-subgids in usermod(8)")
	fi
	((EUID == 0)) || has_user_namespaces ||
		lacks+=("user namespaces: see the sysctls that \`sysctl -ar 'userns|user_namespaces'\` lists")
	((${#lacks[@]} == 0)) ||
		die "$user lacks the following on this machine, which root can provide:$(printf '\n  - %s' "${lacks[@]}")"
}

# A security policy can allow them to bubblewrap alone, so ask that if it is there.
has_user_namespaces() {
	if command -v bwrap; then
		bwrap --unshare-user --unshare-pid --uid 0 --gid 0 --ro-bind / / true
	else
		unshare --user --map-root-user true
	fi &>/dev/null
}

# pip_install DIR REQUIREMENT...: a recipe for packages from PyPI, without what they depend on.
pip_install() {
	pip install --no-cache-dir --no-deps --root-user-action=ignore --target "$@"
}

# bootstrap [--OPTION=VALUE | PACKAGE]...: write a Debian 13 root to stdout as a tar.
bootstrap() {
	local word settings=(--mode=root)
	((EUID == 0)) || settings=(--mode=unshare)
	for word; do
		[[ $word == --* ]] || word=--include=$word
		settings+=("$word")
	done
	local command=(mmdebstrap --verbose --variant=apt --format=tar --architectures="$host_arch"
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

before_make_root() {
	require_host bootstrap
}
