package testbed

import (
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"
)

// Procedure is the number of an NFSv3 procedure. To a Relay it also stands for the same in NFSv4.
type Procedure uint32

// The procedures that tests name (RFC 1813, 3).
const (
	GetAttr     Procedure = 1
	SetAttr     Procedure = 2
	Lookup      Procedure = 3
	Read        Procedure = 6
	Write       Procedure = 7
	Create      Procedure = 8
	Mkdir       Procedure = 9
	Symlink     Procedure = 10
	Mknod       Procedure = 11
	Remove      Procedure = 12
	Rmdir       Procedure = 13
	Rename      Procedure = 14
	Link        Procedure = 15
	ReadDirPlus Procedure = 17
	FSStat      Procedure = 18
)

const (
	nfsProgram   = 100003
	lastFragment = 1 << 31
	maxRecord    = 2 << 20
)

// Relay stands between a client and a server, and loses replies. A call whose
// reply it loses has been carried out, and the client has to send it again on a
// new connection, which a kill at a random moment brings about only by luck.
type Relay struct {
	listener net.Listener
	lose     func(Procedure) bool

	mu   sync.Mutex       // held during lose, which may restart the server
	lost map[request]bool // the second reply always passes
}

// StartRelay listens on a free port of an address, and passes
// each connection to the next of the NFS servers, always from that address. It
// asks lose, one call at a time, whether to lose the first reply to each.
func StartRelay(address string, servers []string, lose func(Procedure) bool) (*Relay, error) {
	listener, err := net.Listen("tcp", net.JoinHostPort(address, "0"))
	if err != nil {
		return nil, err
	}
	r := &Relay{listener: listener, lose: lose, lost: map[request]bool{}}
	go func() {
		for turn := 0; ; turn++ {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go r.relay(client.(*net.TCPConn), servers[turn%len(servers)])
		}
	}()
	return r, nil
}

// Port is for the mount option port.
func (r *Relay) Port() int { return r.listener.Addr().(*net.TCPAddr).Port }

// Close refuses new connections. The others end with their client or server.
func (r *Relay) Close() error { return r.listener.Close() }

func (r *Relay) relay(client *net.TCPConn, to string) {
	// After a reset Linux reconnects at once; after an orderly close it waits 3 s.
	_ = client.SetLinger(0)
	defer client.Close()
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: r.listener.Addr().(*net.TCPAddr).IP}, Timeout: time.Second}
	server, err := dialer.Dial("tcp", net.JoinHostPort(to, "2049"))
	if err != nil {
		return
	}
	defer server.Close()

	var requests sync.Map // by xid
	go func() {
		defer server.Close()
		forward(server, client, func(call []byte) bool {
			if asked, known := requestOf(call); known {
				requests.Store(binary.BigEndian.Uint32(call), asked)
			}
			return true
		})
	}()
	forward(client, server, func(reply []byte) bool {
		if len(reply) >= 8 && rpcv2.MsgType(binary.BigEndian.Uint32(reply[4:])) == rpcv2.CALL {
			return true // a callback, whose xid is the server's
		}
		asked, known := requests.LoadAndDelete(binary.BigEndian.Uint32(reply))
		return !known || !r.loses(asked.(request))
	})
}

func (r *Relay) loses(asked request) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.lost[asked] || !r.lose(asked.procedure) {
		return false
	}
	r.lost[asked] = true
	return true
}

// forward copies RPC records until pass refuses one or a connection ends.
func forward(to io.Writer, from io.Reader, pass func(record []byte) bool) {
	for {
		record, err := readRecord(from)
		if err != nil || len(record) < 4 || !pass(record) {
			return
		}
		if writeRecord(to, record) != nil {
			return
		}
	}
}

func writeRecord(to io.Writer, record []byte) error {
	mark := binary.BigEndian.AppendUint32(nil, lastFragment|uint32(len(record)))
	_, err := to.Write(append(mark, record...))
	return err
}

// readRecord joins the fragments of a record (RFC 5531, 11).
func readRecord(from io.Reader) ([]byte, error) {
	var record []byte
	for mark := uint32(0); mark&lastFragment == 0; {
		if err := binary.Read(from, binary.BigEndian, &mark); err != nil {
			return nil, err
		}
		start, length := len(record), int(mark&^lastFragment)
		if start+length > maxRecord {
			return nil, fmt.Errorf("a record of %d bytes", start+length)
		}
		record = append(record, make([]byte, length)...)
		if _, err := io.ReadFull(from, record[start:]); err != nil {
			return nil, err
		}
	}
	return record, nil
}
