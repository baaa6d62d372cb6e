#!/usr/bin/env bash
# Tests the Debian package under real systemd. It modifies the whole system, so run it as root on a disposable machine.
#
#   test/package.sh before OLD.deb NEW.deb    upgrades with a full cache, reloads, and injects faults
#   reboot
#   test/package.sh after NEW.deb             checks that the daemons start at boot, and purges
set -uo pipefail
etc=/etc/patchcast origin=http://127.0.0.1:8400 proxy=http://127.0.0.1:8401 failed=0
prefixes=/var/cache/patchcast-proxy/prefixes

check() {
  local what=$1
  shift
  if "$@" >/tmp/said 2>&1; then echo "ok      $what"; else echo "FAILED  $what" && tail /tmp/said && failed=1; fi
}
not() { ! "$@"; }
soon() { for _ in $(seq 90); do "$@" && return; sleep 1; done; false; }
answers() { curl -sf "$1/healthz"; }
both_answer() { answers $origin && answers $proxy; }
shows() { [ "$(systemctl show -P "$2" "patchcast-$1")" = "$3" ]; }
logged() { journalctl -b -p "$1" -u "patchcast-$2" | grep -F -- "$3"; }
status_has() { patchcast status --json --token-file $etc/viewer.token | grep -E "$1"; }
offers() { client list --token-file $etc/viewer.token | grep "^$1 "; }
token() { head -c 20 /dev/urandom | base32; }
plays() { runuser -u nobody -- env HOME=/tmp client play "$1" --token-file $etc/viewer.token -o - | cmp - "$2"; }
set_key() { sed -i -E "s|^#?$2 = .*|$2 = \"$3\"|" "$etc/$1.toml"; }
# A cache also keeps what its viewers have played, so its files may have grown.
cache_has() { for old in "$1"/*.data; do cmp -n "$(stat -c %s "$old")" "$old" "$prefixes/${old##*/}" || return; done; }
install_deb() { apt-get install -y -qq "$1"; }

upgrade() {
  check "the release installs" install_deb "$1"
  patchcast load --make-library /srv/videos --videos 3 --length 30s --bitrate 1Mbps
  token | install -o patchcast -m 600 /dev/stdin $etc/origin.token
  token | install -m 644 /dev/stdin $etc/viewer.token
  sed -i -E 's/^#((origin-)?token-file)/\1/' $etc/{origin,proxy}.toml
  set_key proxy cache-size 3MB
  token | install -o patchcast -m 600 /dev/stdin $etc/publish.token
  printf 'record = "%s"\npublish-token-file = "%s"\n' /var/lib/patchcast-origin/events $etc/publish.token >>$etc/origin.toml
  systemctl enable -q --now patchcast-origin patchcast-proxy
  check "its cache fills" soon status_has '"cache_used_bytes":(2[89]|30)[0-9]{5}'
  patchcast load --make-library /tmp/event --videos 1 --length 5s --bitrate 1Mbps --seed 7
  check "it records an event" curl -sf -T /tmp/event/video1.ts -H "Authorization: Bearer $(cat $etc/publish.token)" $origin/v1/live/talk
  sleep 20
  local settings
  settings=$(cat $etc/* | sha256sum)
  cp -r $prefixes /tmp/prefixes
  check "the upgrade asks nothing" install_deb "$2"
  check "both are ready when it ends" both_answer
  video=$(find /srv/videos -name '*.ts' | sort | head -1) id=$(basename "$video" .ts)
  check "a plain user plays, with the token" plays "$id" "$video"
  check "the cache has all that it had" cache_has /tmp/prefixes
  check "and nothing was fetched for it" status_has '"fill_bytes":0\b'
  check "the recording plays" plays talk /tmp/event/video1.ts
  check "the settings are as they were" test "$(cat $etc/* | sha256sum)" = "$settings"
  check "the state was not set aside" not compgen -G '/var/lib/patchcast-origin/*.damaged'
}

reload() {
  local pid viewer
  pid=$(systemctl show -P MainPID patchcast-origin)
  cp $etc/viewer.token /tmp/old.token
  plays "$id" "$video" &
  viewer=$!
  soon status_has '"viewers":1' >/dev/null
  token >$etc/origin.token
  token >$etc/viewer.token
  check "both reload" systemctl reload patchcast-origin patchcast-proxy
  check "the new token works" soon offers "$id"
  check "the old one does not" not client list --token-file /tmp/old.token
  check "the viewer finishes" wait $viewer
  check "the origin is the same process" shows origin MainPID "$pid"
  for signal in TERM QUIT KILL STOP; do
    pid=$(systemctl show -P MainPID patchcast-origin)
    kill -$signal "$pid"
    soon not shows origin MainPID "$pid"
    check "it is back after SIG$signal" soon answers $origin
  done
  check "the proxy has run all that time" shows proxy NRestarts 0
}

misconfigure() {
  echo 'vidoes = "x"' >>$etc/origin.toml
  check "a misspelt key fails the restart" not systemctl restart patchcast-origin
  sleep 5
  check "and the unit stays failed" shows origin ActiveState failed
  check "the journal has it as an error" logged err origin 'the nearest is "videos"'
  check "and the proxy's warning as one" logged warning proxy 'the origin is away'
  check "but no news" not logged warning proxy 'is ready'
  sed -i /vidoes/d $etc/origin.toml

  set_key origin videos /mnt/late/videos
  check "a library that is not mounted fails" not systemctl restart patchcast-origin
  check "and names the setting" logged err origin RequiresMountsFor
  mkdir -p /mnt/late && mount -t tmpfs late /mnt/late && cp -r /srv/videos /mnt/late/
  check "once mounted it is served" soon answers $origin

  cp -r /srv/videos /tmp/videos
  set_key origin videos /tmp/videos
  check "a library under /tmp is served" systemctl restart patchcast-origin
  set_key origin videos /srv/videos
  systemctl restart patchcast-origin

  install -d -o patchcast /home/cache
  set_key proxy cache /home/cache
  systemctl restart patchcast-proxy
  check "a cache under /home names the setting" logged warning proxy ReadWritePaths
  mkdir -p /etc/systemd/system/patchcast-proxy.service.d
  printf '[Service]\nReadWritePaths=/home/cache\n' >/etc/systemd/system/patchcast-proxy.service.d/override.conf
  systemctl daemon-reload
  systemctl restart patchcast-proxy
  check "with which it fills" soon compgen -G '/home/cache/prefixes/*.data'
  set_key proxy cache /var/cache/patchcast-proxy
  systemctl restart patchcast-proxy
}

copy_slowly() {
  patchcast load --make-library /tmp/slow --videos 1 --length 40s --bitrate 1Mbps --seed 9
  local whole
  whole=$(find /tmp/slow -name '*.ts')
  { head -c 2500000 "$whole" && sleep 20 && tail -c +2500001 "$whole"; } >/srv/videos/slow.ts &
  sleep 15
  check "a file that root is copying is not offered" not offers slow
  soon offers slow >/dev/null
  check "until it is whole" plays slow "$whole"
}

purge() {
  check "it purges" apt-get purge -y -qq patchcast
  check "no daemon is left" not pgrep -f /usr/lib/patchcast/
  for path in $etc /var/lib/patchcast-origin /var/cache/patchcast-proxy; do
    check "$path is gone" not test -e $path
  done
  check "no unit is left enabled" not compgen -G '/etc/systemd/system/*.wants/patchcast*'
  check "the user is gone" not getent passwd patchcast
  check "the library stays" test -s /srv/videos/slow.ts
}

case ${1:-} in
before)
  upgrade "$2" "$3"
  reload
  misconfigure
  copy_slowly
  ;;
after)
  check "both come up at boot" soon both_answer
  check "and play" soon plays slow /srv/videos/slow.ts
  purge
  check "so is its group" not getent group patchcast
  rm -r /etc/systemd/system/patchcast-proxy.service.d
  groupadd patchcast
  check "it installs beside a group of its name" install_deb "$2"
  check "a proxy with no origin does not hold up a start" systemctl start patchcast-proxy
  check "and says what it waits for" shows proxy StatusText "Waiting for the origin"
  check "the origin is ready when it has started" systemctl start patchcast-origin
  check "and answers" answers $origin
  purge
  check "that group stays" getent group patchcast
  ;;
*) sed -n '2,6s/^# \?//p' "$0" >&2 && exit 2 ;;
esac
exit $failed
