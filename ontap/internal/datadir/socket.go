package datadir

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

// Socket returns the path of the admin socket in a data folder.
func Socket(dir string) string { return filepath.Join(dir, socketName) }

// Listen opens the admin socket, to which only its owner and root can connect.
func (d *Dir) Listen() (net.Listener, error) {
	path := Socket(d.path)
	// We hold the lock, so a socket here is that of a server that crashed.
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	// Linux gives the file the socket's mode, so it is never open to others.
	private := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) error {
		var chmodErr error
		err := c.Control(func(fd uintptr) { chmodErr = unix.Fchmod(int(fd), 0o600) })
		return errors.Join(err, chmodErr)
	}}
	l, err := byShortName(path, func(name string) (net.Listener, error) {
		return private.Listen(context.Background(), "unix", name)
	})
	if err != nil {
		return nil, fmt.Errorf("cannot listen on %q: %w", path, err)
	}
	if u, ok := l.(*net.UnixListener); ok {
		u.SetUnlinkOnClose(false) // the short name no longer leads here
	}
	return &socket{Listener: l, path: path}, nil
}

type socket struct {
	net.Listener
	path string
}

func (s *socket) Close() error {
	if err := s.Listener.Close(); err != nil {
		return err
	}
	if err := os.Remove(s.path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Dial connects to the socket at a path of any length.
func Dial(ctx context.Context, path string) (net.Conn, error) {
	return byShortName(path, func(name string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", name)
	})
}

// byShortName calls use with a name for path that fits in a socket address.
func byShortName[T any](path string, use func(name string) (T, error)) (T, error) {
	// A name that starts with @ would be abstract, and open to everyone.
	if len(path) < len(unix.RawSockaddrUnix{}.Path) && path[0] != '@' {
		return use(path)
	}
	dir, err := unix.Open(filepath.Dir(path), unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return *new(T), err
	}
	defer unix.Close(dir)
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", dir, filepath.Base(path)))
}
