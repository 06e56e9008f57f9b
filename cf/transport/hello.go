package transport

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

// protocolVersion changes only when old nodes cannot follow. Features go by Config.Level.
const protocolVersion = 1

// purpose is why a connection was made.
type purpose string

const (
	forLane     purpose = "lane"
	forKnock    purpose = "knock"
	forGreeting purpose = "greeting"
)

// hello is the first thing sent inside TLS. As JSON, it is readable to every version.
type hello struct {
	Version int       `json:"version"`
	Purpose purpose   `json:"purpose"`
	Cluster [16]byte  `json:"cluster"`
	From    cf.NodeID `json:"from"`
	To      cf.NodeID `json:"to"`
	Level   uint32    `json:"level"`
	Process uint64    `json:"process"` // random, and new at each start
	Attempt uint64    `json:"attempt"` // the same for the lanes of a session, and growing
	Lane    int       `json:"lane"`
}

// welcome answers a hello.
type welcome struct {
	Refusal Refusal `json:"refusal,omitempty"`
	Level   uint32  `json:"level"`
	Process uint64  `json:"process"`
}

func writeBlock(w io.Writer, block []byte) error {
	_, err := w.Write(append(binary.LittleEndian.AppendUint32(nil, uint32(len(block))), block...))
	return err
}

func readBlock(r io.Reader, limit uint32) ([]byte, error) {
	var prefix [4]byte
	if _, err := io.ReadFull(r, prefix[:]); err != nil {
		return nil, err
	}
	size := binary.LittleEndian.Uint32(prefix[:])
	if size > limit {
		return nil, fmt.Errorf("%w: it sent %d bytes where at most %d belong", errProtocol, size, limit)
	}
	block := make([]byte, size)
	_, err := io.ReadFull(r, block)
	return block, err
}

func writeJSON(w io.Writer, value any) error {
	block, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return writeBlock(w, block)
}

func readJSON(r io.Reader, value any) error {
	block, err := readBlock(r, maxHello)
	if err != nil {
		return err
	}
	return json.Unmarshal(block, value)
}

// dial connects and says hello. The link has no deadline.
func (t *Transport) dial(ctx context.Context, address netip.AddrPort, connectTimeout time.Duration, h hello) (link, welcome, error) {
	dialer := net.Dialer{Timeout: connectTimeout, Control: tuneDialled}
	if own := t.address.Addr(); !own.IsUnspecified() {
		dialer.LocalAddr = net.TCPAddrFromAddrPort(netip.AddrPortFrom(own, 0))
	}
	conn, err := dialer.DialContext(ctx, "tcp", address.String())
	if err != nil {
		return link{}, welcome{}, unreachable(address, err)
	}
	l := link{socket: &socket{Conn: conn}}
	l.tls = tls.Client(l.socket, t.tls)
	stop := context.AfterFunc(ctx, l.close)
	l.endIn(handshakeTimeout)

	var w welcome
	if err = writeJSON(l.tls, h); err == nil {
		err = readJSON(l.tls, &w)
	}
	switch {
	case !stop():
		err = unreachable(address, ctx.Err())
	case isWrongSecret(err):
		err = ErrWrongSecret.at(address)
	case err != nil:
		err = unreachable(address, err)
	case w.Refusal != 0:
		err = w.Refusal.at(address)
	default:
		l.keep()
		return l, w, nil
	}
	l.close()
	t.complaints.refusedBy(address, err)
	return link{}, w, err
}

func unreachable(address netip.AddrPort, cause error) error {
	if op, ok := cause.(*net.OpError); ok { //nolint:errorlint // only the outermost repeats the addresses
		cause = op.Err
	}
	return fmt.Errorf("the node at %s does not answer: %w", address, cause)
}
