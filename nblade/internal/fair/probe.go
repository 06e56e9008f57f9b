package fair

import (
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const (
	probeEvery = time.Millisecond
	// leastLateness is put in place of anything less, which no client could tell from the network's delay.
	leastLateness = 40 * time.Microsecond
)

// probe measures how long a call lies in its socket before its reader runs, which the reader
// cannot see. It is a timer that the runtime has to find by polling, as it does a socket.
type probe struct {
	fd    int
	timer *os.File
	count [8]byte
}

// openProbe returns nil if the kernel gives it no timer. Then only the calls of workers steer the window.
func openProbe() *probe {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil
	}
	return &probe{fd: fd, timer: os.NewFile(uintptr(fd), "timer")}
}

// lateness waits for probeEvery, and returns how much longer that took.
func (p *probe) lateness() time.Duration {
	began := time.Now()
	err := unix.TimerfdSettime(p.fd, 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(int64(probeEvery))}, nil)
	if err == nil {
		_, err = p.timer.Read(p.count[:])
	}
	if err != nil {
		time.Sleep(probeEvery)
		return leastLateness
	}
	return max(time.Since(began)-probeEvery, leastLateness)
}

func (p *probe) close() {
	if p != nil {
		_ = p.timer.Close() // nothing was written
	}
}
