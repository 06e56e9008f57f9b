package kerneltest

import "testing"

// Each file is locked at its first open, which earns no delegation that would keep the lock in the client.
func TestABrokenLockIsReportedLost(t *testing.T) {
	everyNFS4(t, onOne(nfs42), func(t *testing.T, on cell) {
		s := on.serving(t, config{})
		s.mount("")
		s.mountAgain()
		s.run(`
			put() { dd if=<(echo data) conv=fsync status=none >&$1; }
			taken() { same "$(flock -n -E 7 9 9<>$OTHER/$1 || echo $?)" 7; }
			exec 3<>broken 4<>kept
			flock -n 3
			flock -n 4
			put 3
			pause
			refused 'Input/output error' put 3
			exec 5<>$OTHER/broken
			flock -n 5
			put 4
			taken kept

			# It can lock again, and is woken before its own timer of 30 s.
			flock -u 3
			waits=$(calls /mnt LOCK)
			flock -w 25 3 5>&- &
			until [ "$(calls /mnt LOCK)" -gt $waits ]; do sleep 0.05; done
			flock -u 5
			wait $!
			taken broken
		`, s.sheaf("lock break --volume vol0 --path broken --yes"))
	})
}
