#!/usr/bin/env bash
# Builds the release: an archive for each platform, a .deb for each Linux one, and SHA256SUMS.
# Usage: deploy/dist.sh VERSION FOLDER. PLATFORMS and MAINTAINER override the defaults below.
set -euo pipefail
umask 022

version=${1:?usage: deploy/dist.sh VERSION FOLDER}
mkdir -p "${2:?usage: deploy/dist.sh VERSION FOLDER}"
out=$(cd "$2" && pwd)
cd "$(dirname "$0")/.."
platforms=${PLATFORMS:-linux/amd64 linux/arm64 darwin/amd64 darwin/arm64}
maintainer=${MAINTAINER:-The psyncd project}

if [[ $platforms == *linux/* ]] && ! command -v dpkg-deb >/dev/null; then
	echo "dpkg-deb is missing. Install dpkg; Homebrew has it too." >&2
	exit 1
fi
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# Turns what "git describe" prints into a version that dpkg sorts correctly:
# v1.2.0-rc1 < v1.2.0 < v1.2.0-3-gabc1234. Without a tag, the commit's time orders it.
deb_version() {
	local v=${version#v}
	if [[ $v != [0-9]*.* ]]; then
		v=0.0.0+git$(git log -1 --format=%ct 2>/dev/null || echo 0).$v
	fi
	sed -E 's/-([0-9]+)-g/+\1.g/; s/-dirty$/+dirty/; s/-/~/g' <<<"$v"
}

archive() {
	local name=$1 owner=(--owner=0 --group=0)
	[[ $(tar --version) == *GNU* ]] || owner=(--uid 0 --gid 0)
	tar -cf - "${owner[@]}" --exclude '*.go' --exclude kubecheck --exclude debian --exclude '*.sh' --exclude '*.mk' \
		README.md docs deploy | tar -xf - -C "$work/$name"
	tar -czf "$out/$name.tar.gz" "${owner[@]}" -C "$work" "$name"
	built+=("$name.tar.gz")
}

package() {
	local from=$1 arch=$2 root=$work/deb-$2 name
	mkdir -p "$root"/{DEBIAN,etc/psyncd,lib/systemd/system,usr/bin,usr/share/doc/psyncd,usr/share/psyncd}
	install -m 755 "$from/psyncd" "$root/usr/bin/"
	install -m 644 deploy/psyncd.yaml "$root/etc/psyncd/"
	install -m 644 deploy/systemd/psyncd{,@}.service "$root/lib/systemd/system/"
	install -m 644 deploy/prometheus/alerts.yml deploy/grafana/dashboard.json deploy/haproxy/haproxy.cfg deploy/probe/probe.sh "$root/usr/share/psyncd/"
	cp -R "$work/share/." "$root/usr/share/"
	cp -R README.md docs "$root/usr/share/doc/psyncd/"
	cp -R "$from/deploy" "$root/usr/share/doc/psyncd/" # the docs link to these
	chmod -R u=rwX,go=rX "$root/usr/share/doc"
	install -m 755 deploy/debian/{postinst,prerm,postrm} "$root/DEBIAN/"
	echo /etc/psyncd/psyncd.yaml >"$root/DEBIAN/conffiles"
	{
		cat deploy/debian/control
		echo "Version: $(deb_version)"
		echo "Architecture: $arch"
		echo "Maintainer: $maintainer"
		echo "Installed-Size: $(du -sk "$root" | cut -f1)"
	} >"$root/DEBIAN/control"
	name=psyncd_$(deb_version)_$arch.deb
	# Every dpkg reads gzip; Ubuntu's default, zstd, fails on older Debian.
	dpkg-deb --root-owner-group -Zgzip --build "$root" "$out/$name" >/dev/null
	built+=("$name")
}

# The man page and the completions come from a build for this machine, whatever the platforms are.
generate() {
	local share=$work/share
	mkdir -p "$share"/{man/man1,bash-completion/completions,zsh/vendor-completions,fish/vendor_completions.d}
	CGO_ENABLED=0 GOOS='' GOARCH='' go build -trimpath -ldflags "-X main.version=$version" -o "$work/native" ./cmd/psyncd
	"$work/native" man | gzip -9n >"$share/man/man1/psyncd.1.gz"
	"$work/native" completion bash >"$share/bash-completion/completions/psyncd"
	"$work/native" completion zsh >"$share/zsh/vendor-completions/_psyncd"
	"$work/native" completion fish >"$share/fish/vendor_completions.d/psyncd.fish"
}

[[ $platforms != *linux/* ]] || generate
built=()
for platform in $platforms; do
	os=${platform%/*} arch=${platform#*/}
	name=psyncd_${version#v}_${os}_$arch
	echo "Building $platform"
	CGO_ENABLED=0 GOOS=$os GOARCH=$arch go build -trimpath -ldflags "-s -w -X main.version=$version" \
		-o "$work/$name/psyncd" ./cmd/psyncd
	archive "$name"
	[[ $os != linux ]] || package "$work/$name" "$arch"
done

cd "$out"
if command -v sha256sum >/dev/null; then sum=(sha256sum); else sum=(shasum -a 256); fi
"${sum[@]}" "${built[@]}" | tee SHA256SUMS
