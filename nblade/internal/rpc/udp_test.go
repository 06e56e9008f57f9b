package rpc

import (
	"bytes"
	"errors"
	"net"
	"syscall"
	"testing"
	"time"
)

// dialUDP serves on every address of the loopback interface. It calls from a
// connected socket, which hears only the address that it calls.
func dialUDP(t *testing.T, call net.IP) (*fixture, func(message []byte) []byte) {
	f := start(t)
	onLoopback := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		var err error
		controlErr := raw.Control(func(fd uintptr) { err = syscall.BindToDevice(int(fd), "lo") })
		return errors.Join(controlErr, err)
	}}
	packets, err := onLoopback.ListenPacket(t.Context(), "udp4", "0.0.0.0:0")
	if err != nil {
		t.Fatal(err)
	}
	socket := packets.(*net.UDPConn)
	if err := f.ServeUDP(socket, f.service); err != nil {
		t.Fatal(err)
	}
	client, err := net.DialUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}, &net.UDPAddr{IP: call, Port: socket.LocalAddr().(*net.UDPAddr).Port})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = client.Close() })
	return f, func(message []byte) []byte {
		_, _ = client.Write(message) // a failure shows as a missing reply
		_ = client.SetReadDeadline(time.Now().Add(300 * time.Millisecond))
		reply := make([]byte, 64*kib)
		n, _ := client.Read(reply)
		return reply[:n]
	}
}

func TestDatagramReplyComesFromTheCalledAddress(t *testing.T) {
	_, ask := dialUDP(t, net.IPv4(127, 0, 0, 9))
	for _, x := range exchanges() {
		if got := ask(x.call); !bytes.Equal(got, x.reply) {
			t.Errorf("%s: got %x, want %x", x.name, got, x.reply)
		}
	}
	// Or two servers could be set to answer each other for ever.
	if got := ask(success(1)); len(got) != 0 {
		t.Errorf("a reply was answered with %x", got)
	}
}

func TestLargeDatagramsAreBounded(t *testing.T) {
	f, ask := dialUDP(t, net.IPv4(127, 0, 0, 1))
	if got := ask(callOf(1, procFill, words(maxDatagramReply))); !bytes.Equal(got, words(1, 1, 0, 0, 0, 5)) {
		t.Errorf("an oversized reply became %d bytes, not SYSTEM_ERR", len(got))
	}
	answered := 0
	for answered < 50*largeDatagramsPerSecond && len(ask(callOf(1, procFill, words(1000)))) > 0 {
		answered++
	}
	if answered < largeDatagramsPerSecond || f.refusals(boundDatagramRate) != 1 {
		t.Errorf("%d large replies came, and %d were withheld", answered, f.refusals(boundDatagramRate))
	}
	if got := ask(callOf(1, procNull)); !bytes.Equal(got, success(1)) {
		t.Errorf("a small reply was withheld too: %x", got)
	}
}
