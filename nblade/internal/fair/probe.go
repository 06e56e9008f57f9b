package fair

import (
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const (
	probeEvery = time.Millisecond
	// leastLateness is put in place of anything less, which is lost in a call's round trip.
	leastLateness = 140 * time.Microsecond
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

// wait waits for probeEvery, and returns how much longer that took.
func (p *probe) wait() (late time.Duration, measured bool) {
	began := time.Now()
	if p != nil && unix.TimerfdSettime(p.fd, 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(int64(probeEvery))}, nil) == nil {
		if _, err := p.timer.Read(p.count[:]); err == nil {
			return time.Since(began) - probeEvery, true
		}
	}
	time.Sleep(probeEvery)
	return 0, false
}

func (p *probe) close() {
	if p != nil {
		_ = p.timer.Close() // nothing was written
	}
}
