package nfs4

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	// deviceNotices is the bits of NOTIFY_DEVICEID4_CHANGE and NOTIFY_DEVICEID4_DELETE.
	deviceNotices = 0b110
	// maxNetaddr bounds a netaddr4 of TCP.
	maxNetaddr = 8 + 4 + 48
	// deviceInfoSize bounds a GETDEVICEINFO4resok.
	deviceInfoSize = 24 + cf.MaxNodes*(4+4+maxNetaddr)
)

// deviceID is a digest of its device, so it never comes to mean another.
type deviceID [16]byte

// device is the data servers of some members, in the order of a file's stripes. Its client keeps it while a layout has it.
type device struct {
	id      deviceID
	members []cf.MemberID
	servers []dataServer
	layouts int
}

// deviceFor returns nil if all stripes would go to the mounted address.
func (s *state) deviceFor(m *vldb.Map, members []*vldb.Member, mounted netip.Addr) *device {
	d := new(device)
	var digested []byte
	for _, member := range members {
		server := s.serverFor(m, member, mounted)
		d.members, d.servers = append(d.members, member.ID), append(d.servers, server)
		digested = append(server.address.AppendTo(binary.BigEndian.AppendUint64(digested, uint64(member.ID))), 0)
		digested = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(digested, server.boot), server.moves)
	}
	if !slices.ContainsFunc(d.servers, func(server dataServer) bool { return server.address.IsValid() }) {
		return nil
	}
	d.id = xxh3.Hash128(digested).Bytes()
	return d
}

// encode returns an nfsv4_1_file_layout_ds_addr4 (RFC 8881, 13.2.1).
func (d *device) encode(mounted netip.AddrPort) []byte {
	w := xdr.NewWriter(make([]byte, 8+len(d.servers)*(4+4+maxNetaddr)))
	w.Uint32(uint32(len(d.servers)))
	for i := range d.servers {
		w.Uint32(uint32(i))
	}
	w.Uint32(uint32(len(d.servers)))
	for _, server := range d.servers {
		address := cmp.Or(server.address, mounted)
		netid := "tcp"
		if address.Addr().Is6() {
			netid = "tcp6"
		}
		w.Uint32(1) // no address is a trunk of another
		w.String(netid)
		w.String(fmt.Sprintf("%s.%d.%d", address.Addr().WithZone(""), address.Port()>>8, address.Port()&0xff))
	}
	return w.Bytes()
}

// getDeviceInfo implements GETDEVICEINFO (RFC 8881, 18.40).
func (c *compound) getDeviceInfo() error {
	var id deviceID
	copy(id[:], c.args.Fixed(len(id)))
	kind, maxCount, wanted := c.args.Uint32(), c.args.Uint32(), readBitmap(c.args)
	cl, err := c.lockClient(0)
	if err != nil {
		return err
	}
	d := cl.devices[id]
	cl.mu.Unlock()
	switch {
	case kind != filesLayout:
		return errUnknownLayoutType
	case d == nil:
		return errNoEnt
	}
	var body []byte // one who has no room for any asks only for the notices
	if maxCount > 0 {
		body = d.encode(netip.AddrPortFrom(cl.name.server, c.state.port))
		if size := uint32(8 + len(body)); size > maxCount {
			c.out.Uint32(size)
			c.keepResult = true
			return errTooSmall
		}
	}
	c.out.Uint32(filesLayout)
	c.out.Opaque(body)
	// There is never a change to tell of. Without the promise, Linux would make and end its sessions with the data servers for each file.
	c.putBitmap(wanted.and(bitmap{deviceNotices}))
	return nil
}
