# shellcheck shell=bash
# Debian's packages, fetched and unpacked in the cache without being installed.
# shellcheck disable=SC2154 # lib.sh sets the rest

# open_archive DIR ARCH [SUITE]
#
# Set $apt to the options with which apt keeps its state in DIR, as if on an ARCH
# machine with nothing installed. It reads SUITE, or else what the toolchain does.
open_archive() {
	local dir=$1 sources
	eval "$(apt-config shell sources Dir::Etc::SourceList/f)"
	mkdir -p "$dir"/{lists,archives}/partial
	if [[ -n ${3:-} ]]; then
		awk -v suite="$3" '$1 == "deb" && $3 == "trixie" { print $1, $2, suite, "main"; exit }' \
			"$sources" >"$dir/sources.list"
		sources=$dir/sources.list
	fi
	apt=(-o Dir::Etc::SourceList="$sources" -o Dir::State::Lists="$dir/lists" -o Dir::Cache="$dir"
		-o Dir::State::status=/dev/null -o APT::Architecture="$2" -o APT::Architectures="$2"
		-o APT::Sandbox::User=root -o Acquire::Retries=3 -o Acquire::Languages=none
		-o Debug::NoLocking=1)
	apt-get "${apt[@]}" --error-on=any update
}

# unpack_packages DIR PACKAGE...: from the open archive, without what they depend on.
unpack_packages() {
	local dir=$1 downloads
	shift
	downloads=$(mktemp -d -p "$dir")
	(cd "$downloads" && apt-get "${apt[@]}" download "$@")
	unpack_debs "$dir" "$downloads"/*.deb
	rm -r "$downloads"
}

# unpack_debs DIR FILE...
unpack_debs() {
	local dir=$1 deb
	for deb in "${@:2}"; do
		dpkg-deb --fsys-tarfile "$deb" | tar -x -C "$dir" --no-same-owner --keep-directory-symlink
	done
}

# The version of a package that the open archive offers.
offered_version() {
	apt-cache "${apt[@]}" show --no-all-versions "$1" 2>/dev/null | sed -n 's/^Version: //p' | grep .
}

# The releases of this machine's plain kernel that the open archive has with their
# source, oldest first. A kernel stays there for a while after its source has gone.
offered_releases() {
	local release version
	for release in $(apt-cache "${apt[@]}" pkgnames linux-binary- |
		sed -nE "s/^linux-binary-([0-9.]+\+deb13-$host_arch)$/\1/p" | sort -V); do
		version=$(offered_version "linux-binary-$release")
		if [[ $(apt-cache "${apt[@]}" madison "linux-source-$(series_of "$release")") == *" $version "* ]]; then
			echo "$release"
		fi
	done
}

series_of() {
	cut -d. -f1,2 <<<"${1%%[+-]*}"
}
