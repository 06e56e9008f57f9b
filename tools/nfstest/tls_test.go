package nfstest

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"testing"
	"time"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/vldb"
)

// anyKeys certifies whoever has a certificate.
type anyKeys struct{}

func (anyKeys) Certificate() (*tls.Certificate, error) {
	public, private, _ := ed25519.GenerateKey(nil)
	der, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, public, private)
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private}, err
}

func (anyKeys) Judge([]*x509.Certificate) (func() error, error) {
	return func() error { return nil }, nil
}

var (
	anonymousTLS = &tls.Config{InsecureSkipVerify: true}
	mutualTLS    = &tls.Config{InsecureSkipVerify: true, GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		return anyKeys{}.Certificate()
	}}
)

func TestStateThatWasMadeOverTLSIsUnknownToLesserConnections(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	for minor := range uint32(2) {
		for i, pair := range [][2]*tls.Config{{anonymousTLS, nil}, {mutualTLS, nil}, {mutualTLS, anonymousTLS}} {
			c := n.dial4(minor).OverTLS(pair[0]).Establish()
			f := c.CreateFile(c.Walk("/vol0"), fmt.Sprint("file", minor, i))
			c.OK(nc.PutFH(f.Handle), nc.Write(f.Stateid, 0, []byte("secret")))
			read := c.Call(nc.PutFH(f.Handle), nc.Read(f.Stateid, 0, 6))
			same(t, "the first read", c.Send(read).Status, v4.NFS4_OK)
			same(t, "its repetition on an equal connection", c.OverTLS(pair[0]).Send(read).Status, v4.NFS4_OK)

			lesser := c.Redial().Bare()
			if pair[1] != nil {
				lesser = lesser.OverTLS(pair[1])
			}
			if minor == 0 {
				same(t, "its repetition on a lesser one", lesser.Send(read).Status, v4.NFS4ERR_STALE_STATEID)
				lesser.Expect(v4.NFS4ERR_STALE_CLIENTID, nc.Operation(v4.OP_RENEW, c.ID))
			} else {
				same(t, "its repetition on a lesser one", lesser.Send(read).Status, v4.NFS4ERR_BADSESSION)
				lesser.Expect(v4.NFS4ERR_BADSESSION, nc.Operation(v4.OP_BIND_CONN_TO_SESSION, c.Session.CsrSessionid, v4.CDFC4_BACK, false))
				lesser.Expect(v4.NFS4ERR_BADSESSION, nc.Operation(v4.OP_DESTROY_SESSION, c.Session.CsrSessionid))
				lesser.Expect(v4.NFS4ERR_STALE_CLIENTID, lesser.CreateSession(2))
				owner := func(c *nc.Client) string {
					return string(nc.Res[v4.ServerOwner4](c.Bare().OK(c.ExchangeID())).SoMajorId)
				}
				same(t, "both seem one server", owner(c) == owner(lesser), false)
			}
			lesser.Verifier = [8]byte{2} // as after a reboot, which ends the state of that name
			lesser.Establish()
			c.OK(nc.PutFH(f.Handle), nc.Read(f.Stateid, 0, 6))
		}
	}
}

func TestAClientOverTLSIsLedToNoOtherConnection(t *testing.T) {
	f := layOut(t, longLease)
	c := f.dialMounted().OverTLS(anonymousTLS)
	c.Name = f.c.Name
	same(t, "the roles", nc.Res[v4.ExchangeId4resok](c.OK(c.ExchangeID())).EirFlags&v4.EXCHGID4_FLAG_MASK_PNFS, v4.EXCHGID4_FLAG_USE_NON_PNFS)
	file := c.Establish().CreateFile(f.root, "file")
	c.Expect(v4.NFS4ERR_LAYOUTUNAVAILABLE, nc.PutFH(file.Handle), nc.LayoutGet(toWrite, file.Stateid))
	f.writes(f.direct, file.Stateid, v4.NFS4ERR_BAD_STATEID)

	isCalled := func(c *nc.Client, within time.Duration) bool {
		listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: loopback.AsSlice()})
		must(t, err)
		defer listener.Close()
		set, port := c.SetClientID(), listener.Addr().(*net.TCPAddr).Port
		set.Opsetclientid.Callback.CbLocation.NaRAddr = fmt.Sprintf("%s.%d.%d", loopback, port>>8, port&0xff)
		offer := nc.Res[v4.Setclientid4resok](c.OK(set))
		c.OK(nc.ConfirmClientID(offer.Clientid, offer.SetclientidConfirm))
		must(t, listener.SetDeadline(time.Now().Add(within)))
		conn, err := listener.Accept()
		return err == nil && conn.Close() == nil
	}
	same(t, "a client of NFSv4.0 in the clear is called", isCalled(f.data.dial4(0), nc.Patience), true)
	same(t, "one over TLS is called", isCalled(f.data.dial4(0).OverTLS(anonymousTLS), 300*time.Millisecond), false)
}

// The limiter wakes a connection's reader with a deadline, which TLS has to survive.
func TestCallsOverTLSWaitForALimit(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	c := n.dial4(1).OverTLS(anonymousTLS).Establish()
	f := c.CreateFile(c.Walk("/vol0"), "file")
	n.limit(vldb.Limit{Operations: 1})
	c.OK(nc.PutFH(f.Handle), nc.GetAttr(v4.FATTR4_SIZE)) // leaves a debt
	for range 3 {
		writing := c.Start(c.Call(nc.PutFH(f.Handle), nc.Write(f.Stateid, 0, make([]byte, 100_000))))
		n.awaitHeld(1)
		n.limitClock.passed.Add(int64(time.Second))
		same(t, "a write that was held", writing.Wait().Status, v4.NFS4_OK)
	}
}
