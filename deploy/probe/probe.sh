#!/bin/sh
# "psyncd probe" for stock images: it needs only redis-cli, and exits with 0 if the replica is current.
# Usage: probe.sh SECONDS [OPTIONS OF REDIS-CLI]
# The options and REDISCLI_AUTH serve for both the replica and psyncd, unless
# PROBE_PSYNCD_PASSWORD, and perhaps PROBE_PSYNCD_USER, give psyncd another login.
set -f
case $1 in '' | 0* | *[!0-9]*) echo "usage: probe.sh SECONDS [OPTIONS OF REDIS-CLI]" >&2 && exit 2 ;; esac
bound=$(($1 * 1000))
shift
no() { echo "not current: $*" && exit 1; }

host='' port='' link='' id='' offset='' last=''
info=$(redis-cli "$@" INFO) || no "the replica does not answer"
for line in $info; do
	line=${line%?} # without the carriage return
	case $line in
	loading:1) no "it is loading its data" ;;
	master_host:*) host=${line#*:} ;;
	master_port:*) port=${line#*:} ;;
	master_link_status:*) link=${line#*:} ;;
	master_replid:*) id=${line#*:} ;;
	slave_repl_offset:*) offset=${line#*:} ;;
	master_repl_offset:*) last=${line#*:} ;;
	esac
done
[ "$host" ] || no "it is not a replica, or refuses INFO"
# A failed load leaves it empty, and still showing its former id and master_repl_offset.
[ "$link" = up ] || [ "$offset" = "$last" ] || no "its link is down, and it has no position to resume from"

[ "$PROBE_PSYNCD_PASSWORD" ] && export REDISCLI_AUTH="$PROBE_PSYNCD_PASSWORD"
[ "$PROBE_PSYNCD_USER" ] && set -- "$@" --user "$PROBE_PSYNCD_USER"
# A load balancer may pick a psyncd that knows less than the replica's own, so the best answer counts.
for _ in 1 2 3 4; do
	answer=$(redis-cli "$@" -h "$host" -p "$port" PSYNCD STALENESS "$id" "$offset")
	case $answer in
	NOAUTH*) break ;;
	'' | *[!0-9]*) ;;
	*) [ "$answer" -le "$bound" ] && echo "current: at most $answer ms behind the origin" && exit 0 ;;
	esac
done
no "asked how many ms it may be behind, $host:$port says: ${answer:-nothing}"
