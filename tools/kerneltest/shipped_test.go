package kerneltest

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// inGuest is for tests that run the server in the guest, whose loopback and
// clock are its own. Their scripts start in a folder with the shipped
// appliance.yaml, and can call:
//
//	serve UID   starts the server as that user, and sets $mount to the command it prints
//	finish UID  unmounts, checks vol0, and wants status 0 on SIGTERM
func inGuest(t *testing.T, script string) {
	t.Helper()
	s := emptyScene(t, false)
	if *againstPeer {
		t.Skip("only for Sheaf")
	}
	if testbed.RaceDetector() {
		t.Skip("the race detector cannot map its memory in the guest")
	}
	shipped, err := os.ReadFile(filepath.Join(bed.Module, "appliance.yaml"))
	s.must(err)
	copied := fmt.Sprint("appliance.", s.number)
	s.must(os.WriteFile(filepath.Join(bed.Programs, copied), shipped, 0o644))
	t.Cleanup(s.unmountAll)
	s.run(`
		mkdir -m 777 checkout
		cd checkout
		cp /run/out/` + copied + ` appliance.yaml
		trap 'cat log' EXIT
		serve() {
			: >log
			setpriv --reuid $1 --regid $1 --clear-groups sheaf serve --config appliance.yaml >>log 2>&1 &
			server=$!
			until grep -qw ready log && mount=$(grep -om1 'mount -t nfs [^"]*' log); do
				kill -0 $server
				sleep 0.1
			done
		}
		finish() {
			umount /mnt
			as $1 sheaf volume check vol0
			kill -TERM $server
			wait $server
		}
	` + script)
}

func TestShippedConfiguration(t *testing.T) {
	t.Parallel()
	for name, uid := range map[string]string{"root": "0", "user": "1001"} {
		t.Run(name, func(t *testing.T) {
			inGuest(t, `
				uid=`+uid+`
				serve $uid
				eval "$mount"
				as $uid cp -r "$GOROOT/src/container" /mnt
				same "$(stat -c %u /mnt/container)" $uid
				refused 'Permission denied' as 1002 touch /mnt/container/stranger
				same "$(ss -Hltunp | grep "pid=$server," | awk '{print $5}' | grep -Ev '^(127\.0\.0\.1|\[::1\]):' || true)" ""

				kill -KILL $server
				wait $server || true
				serve $uid
				forget
				as $uid diff -r "$GOROOT/src/container" /mnt/container
				finish $uid
			`)
		})
	}
}

// Every systemd machine sets protected_regular.
func TestDefaultVolumeIsWritableByAll(t *testing.T) {
	serving(t, config{volumes: `
  - {name: vol0, exports: [{clients: 198.18.0.0/24}]}
`}).run(`
		trap 'echo 0 >/proc/sys/fs/protected_regular' EXIT
		echo 2 >/proc/sys/fs/protected_regular
		mount -t nfs $HOST:/vol0 /mnt
		echo one >/mnt/root
		echo two >>/mnt/root
		as 1001 sh -c 'echo one >/mnt/user; echo two >>/mnt/user'
		same "$(cat /mnt/root /mnt/user | xargs)" "one two one two"
		refused 'not permitted' as 1002 rm -f /mnt/user
	`)
}

func TestClockStepsBack(t *testing.T) {
	inGuest(t, `
		serve 0
		eval "$mount"
		mkfifo paused resume
		(cd /mnt; guest attributes 20) <resume >paused &
		writer=$!
		exec 3>resume 4<paused
		read -r <&4
		date -s '-1 hour'
		echo >&3
		wait $writer
		date -s '+1 hour'
		finish 0
	`)
}
