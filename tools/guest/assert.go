package main

import (
	"bytes"
	"errors"
	"fmt"
	"log"
	"os"
	"runtime"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sheafnas/sheaf/tools/testbed/agent"
)

// fail names every line of this program that led to it.
func fail(format string, args ...any) {
	message := fmt.Sprintf(format, args...)
	callers := make([]uintptr, 16)
	frames := runtime.CallersFrames(callers[:runtime.Callers(2, callers)])
	for frame, more := frames.Next(); more && frame.Function != "main.main"; frame, more = frames.Next() {
		message += fmt.Sprintf("\n\tat %s:%d", frame.File, frame.Line)
	}
	log.Fatal(message)
}

func must(err error) {
	if err != nil {
		fail("%v", err)
	}
}

func get[T any](value T, err error) T {
	must(err)
	return value
}

func refused(err error, want unix.Errno) {
	if !errors.Is(err, want) {
		fail("got error %v, want %q", err, want)
	}
}

func equal[T comparable](what string, got, want T) {
	if got != want {
		fail("%s is %v, want %v", what, got, want)
	}
}

func sameBytes(what string, got, want []byte) {
	equal("the length of "+what, len(got), len(want))
	if bytes.Equal(got, want) {
		return
	}
	at := 0
	for got[at] == want[at] {
		at++
	}
	fail("byte %d of %s is %#02x, want %#02x", at, what, got[at], want[at])
}

// arg returns the nth argument of the case, counting from 1.
func arg(n int) string {
	if len(os.Args) <= n+1 {
		fail("%s lacks argument %d", os.Args[1], n)
	}
	return os.Args[n+1]
}

func intArg(n int) int { return get(strconv.Atoi(arg(n))) }

// version returns the version of NFS that the current directory is mounted with.
func version() string { return os.Getenv("VERS") }

// pause waits for the host, which may restart the server meanwhile.
func pause() {
	fmt.Println(agent.PauseLine)
	get(os.Stdin.Read(make([]byte, 1)))
}

// eventually reports whether a condition comes true within a minute.
func eventually(condition func() bool) bool {
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		if condition() {
			return true
		}
	}
	return false
}
