package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"sync/atomic"
	"time"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"
	"golang.org/x/sys/unix"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// lightPause is the mean time between an answer and the light client's next call.
const lightPause = 500 * time.Microsecond

var lightCalls = []string{"getattr", "read 4 KiB", "write 4 KiB"}

// lightClient makes one call at a time. It blocks in the kernel with calls that are encoded
// beforehand, since any time of its own would count as idle latency and so flatter the ratios.
type lightClient struct {
	socket  int
	records [][]byte // as in lightCalls
	reply   []byte
	xid     uint32
}

// newLightClient returns one that calls from an address which no flood has. The caller has to close it.
func newLightClient(host string) (*lightClient, error) {
	client, err := testbed.Mount("vol0", host)
	if err != nil {
		return nil, err
	}
	defer client.Close()
	file, err := client.Create("light")
	if err == nil {
		_, err = client.Write(file, 0, noise(blockSize))
	}
	if err != nil {
		return nil, err
	}
	l := &lightClient{reply: make([]byte, 2*blockSize), xid: 1 << 31, records: [][]byte{
		recordOf(testbed.GetAttr, &v3.Getattr3args{Object: file}),
		recordOf(testbed.Read, &v3.Read3args{File: file, Count: blockSize}),
		recordOf(testbed.Write, &v3.Write3args{File: file, Count: blockSize, Stable: v3.FILE_SYNC, Data: noise(blockSize)}),
	}}
	if l.socket, err = unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0); err != nil {
		return nil, err
	}
	if err = errors.Join(
		unix.SetsockoptInt(l.socket, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1),
		unix.SetsockoptTimeval(l.socket, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Sec: 60}),
		unix.Bind(l.socket, &unix.SockaddrInet4{Addr: netip.MustParseAddr(client.From).As4()}),
		unix.Connect(l.socket, &unix.SockaddrInet4{Addr: netip.MustParseAddr(host).As4(), Port: 2049}),
	); err != nil {
		return nil, errors.Join(err, l.close())
	}
	return l, nil
}

func (l *lightClient) close() error { return unix.Close(l.socket) }

func recordOf(procedure testbed.Procedure, args io.WriterTo) []byte {
	var credentials bytes.Buffer
	_, _ = (&rpcv2.AuthsysParms{Machinename: "light"}).WriteTo(&credentials) // a buffer takes everything
	record := bytes.NewBuffer(make([]byte, 4))
	_, _ = (&rpcv2.RpcMsg{Body: &rpcv2.RpcMsgBody_CALL{Cbody: rpcv2.CallBody{
		Rpcvers: 2, Prog: 100003, Vers: 3, Proc: uint32(procedure), Cred: rpcv2.OpaqueAuth{Flavor: rpcv2.AUTH_SYS, Body: credentials.Bytes()},
	}}}).WriteTo(record)
	_, _ = args.WriteTo(record)
	binary.BigEndian.PutUint32(record.Bytes(), 1<<31|uint32(record.Len()-4))
	return record.Bytes()
}

// during repeats one of lightCalls for as long as f runs, and returns the latencies in microseconds of those that end after skip.
func (l *lightClient) during(call int, skip time.Duration, f func() error) (latencies []float64, err error) {
	var ended atomic.Bool
	failure := make(chan error)
	go func() {
		err := f()
		ended.Store(true)
		failure <- err
	}()
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	for from := time.Now().Add(skip); err == nil && !ended.Load(); {
		pause := unix.NsecToTimespec(int64(rand.N(2 * lightPause)))
		_ = unix.Nanosleep(&pause, nil) // a signal only makes it shorter
		began := time.Now()
		if err = l.exchange(l.records[call]); time.Now().After(from) {
			latencies = append(latencies, float64(time.Since(began))/float64(time.Microsecond))
		}
	}
	return latencies, errors.Join(err, <-failure)
}

func (l *lightClient) exchange(record []byte) error {
	l.xid++
	binary.BigEndian.PutUint32(record[4:], l.xid)
	if n, err := unix.Write(l.socket, record); n != len(record) {
		return errors.Join(io.ErrShortWrite, err)
	}
	for have := 0; have < 4 || have < 4+int(binary.BigEndian.Uint32(l.reply)&^(1<<31)); {
		n, err := unix.Read(l.socket, l.reply[have:])
		if n <= 0 && !errors.Is(err, unix.EINTR) {
			return errors.Join(io.ErrUnexpectedEOF, err)
		}
		have += max(n, 0)
	}
	// After the xid and the kind come five words that are zero in a success, the last of them NFS's status.
	if binary.BigEndian.Uint32(l.reply[4:]) != l.xid || [20]byte(l.reply[12:]) != [20]byte{} {
		return fmt.Errorf("the light client got the reply %x", l.reply[:32])
	}
	return nil
}
