package testbed

import (
	"os/exec"
	"path/filepath"
	"regexp"
	"syscall"
)

// TLSNeeds is what a TLSRelay and its certificates need.
var TLSNeeds = Needs{"libgnutls28-dev": "/usr/include/gnutls/gnutls.h", "openssl": "openssl"}

// TLSRelay is tools/tlsrelay, which carries a client in the clear to a server over TLS.
type TLSRelay struct {
	Port string

	process *process
}

var relayListens = regexp.MustCompile(`listens on (\d+)\.`)

// StartTLSRelay builds the relay in dir, unless it is there, and starts it in that folder. The files
// are the server's authority and, for mutual TLS, a certificate and its key.
func (b *Bed) StartTLSRelay(dir, address, server string, files ...string) (*TLSRelay, error) {
	program := filepath.Join(dir, "tlsrelay")
	if !installed(program) {
		if _, err := output(exec.Command("cc", "-O1", "-pthread", "-o", program, filepath.Join(b.Module, "tools/tlsrelay/tlsrelay.c"), "-lgnutls")); err != nil {
			return nil, err
		}
	}
	cmd := exec.Command(program, append([]string{address, server}, files...)...)
	cmd.Dir = dir
	started, err := startProcess(cmd)
	if err != nil {
		return nil, err
	}
	r := &TLSRelay{process: started}
	match, err := started.await(relayListens)
	if err != nil {
		r.Close()
		return nil, err
	}
	r.Port = match[1]
	return r, nil
}

// Log has a line for each connection that was made, and one for each that failed.
func (r *TLSRelay) Log() string { return r.process.output() }

// Close ends the relay and its connections.
func (r *TLSRelay) Close() { _ = r.process.end(syscall.SIGKILL) }
