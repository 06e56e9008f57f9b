package node

import (
	"context"
	"fmt"
	"net"
	"os/user"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/vldb"
)

// withLocalCaller names the user at the other end of the admin socket. The socket's mode has let them in.
func withLocalCaller(ctx context.Context, conn net.Conn) context.Context {
	name := "unknown user"
	if uid, err := peerOf(conn); err == nil {
		name = fmt.Sprint("uid ", uid)
		if u, err := user.LookupId(strconv.FormatUint(uint64(uid), 10)); err == nil {
			name = u.Username
		}
	}
	return admin.WithCaller(ctx, admin.Caller{Name: name, Role: vldb.Admin, Via: admin.BySocket})
}

func peerOf(conn net.Conn) (uid uint32, err error) {
	if counted, ok := conn.(*countedConn); ok {
		conn = counted.Conn
	}
	local, ok := conn.(*net.UnixConn)
	if !ok {
		return 0, fmt.Errorf("a %T has no credentials", conn)
	}
	raw, err := local.SyscallConn()
	if err != nil {
		return 0, err
	}
	var peer *unix.Ucred
	if err := raw.Control(func(fd uintptr) { peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) }); err != nil {
		return 0, err
	}
	if err != nil {
		return 0, err
	}
	return peer.Uid, nil
}
