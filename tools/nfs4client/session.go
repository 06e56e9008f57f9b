package nfs4client

import (
	"sync"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"
)

// Session is what the server granted, and the last sequence number of each slot.
type Session struct {
	v4.CreateSession4resok

	mu   sync.Mutex
	last map[uint32]uint32
}

// Next uses up a slot's next sequence number.
func (s *Session) Next(slot uint32) uint32 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.last == nil {
		s.last = map[uint32]uint32{}
	}
	s.last[slot]++
	return s.last[slot]
}

// Sequence returns a SEQUENCE with any numbers, for a Bare client.
func (s *Session) Sequence(slot, sequence uint32, cache bool) Op {
	return &v4.NfsArgop4_OP_SEQUENCE{Opsequence: v4.Sequence4args{
		SaSessionid: s.CsrSessionid, SaSequenceid: sequence, SaSlotid: slot, SaHighestSlotid: slot, SaCachethis: cache,
	}}
}

// Establish is Register and, in a session, RECLAIM_COMPLETE. It returns c.
func (c *Client) Establish() *Client {
	c.T.Helper()
	if c.Register(); c.Minor > 0 {
		c.OK(ReclaimComplete())
	}
	return c
}

// Register gets a confirmed client id under Name and Verifier, and from NFSv4.1 on a session whose
// back channel is this connection. In NFSv4.0 it listens for callbacks. It returns c.
func (c *Client) Register() *Client {
	c.T.Helper()
	c.Session = nil
	if c.Minor == 0 {
		set := Res[v4.Setclientid4resok](c.OK(c.SetClientID()))
		c.OK(ConfirmClientID(set.Clientid, set.SetclientidConfirm))
		c.ID = set.Clientid
		return c
	}
	exchanged := Res[v4.ExchangeId4resok](c.OK(c.ExchangeID()))
	c.ID = exchanged.EirClientid
	c.Session = &Session{CreateSession4resok: *Res[v4.CreateSession4resok](c.OK(c.CreateSession(exchanged.EirSequenceid)))}
	return c
}

// SetClientID returns a SETCLIENTID that names a listener for c.Callbacks.
func (c *Client) SetClientID() *v4.NfsArgop4_OP_SETCLIENTID {
	c.T.Helper()
	return &v4.NfsArgop4_OP_SETCLIENTID{Opsetclientid: v4.Setclientid4args{
		Client:        v4.NfsClientId4{Verifier: c.Verifier, Id: []byte(c.Name)},
		Callback:      v4.CbClient4{CbProgram: CallbackProgram, CbLocation: c.Callbacks.listen(c.local())},
		CallbackIdent: CallbackIdent,
	}}
}

// ConfirmClientID returns a SETCLIENTID_CONFIRM.
func ConfirmClientID(id uint64, verifier [8]byte) Op {
	return Operation(v4.OP_SETCLIENTID_CONFIRM, id, verifier)
}

// ExchangeID returns an EXCHANGE_ID without state protection.
func (c *Client) ExchangeID() *v4.NfsArgop4_OP_EXCHANGE_ID {
	return &v4.NfsArgop4_OP_EXCHANGE_ID{OpexchangeId: v4.ExchangeId4args{
		EiaClientowner:  v4.ClientOwner4{CoVerifier: c.Verifier, CoOwnerid: []byte(c.Name)},
		EiaStateProtect: &v4.StateProtect4A_SP4_NONE{},
	}}
}

// CreateSession returns a CREATE_SESSION for c.ID that asks for a back channel.
func (c *Client) CreateSession(sequence uint32) *v4.NfsArgop4_OP_CREATE_SESSION {
	return &v4.NfsArgop4_OP_CREATE_SESSION{OpcreateSession: v4.CreateSession4args{
		CsaClientid: c.ID, CsaSequence: sequence, CsaFlags: v4.CREATE_SESSION4_FLAG_CONN_BACK_CHAN,
		CsaForeChanAttrs: c.Fore, CsaBackChanAttrs: c.Back, CsaCbProgram: CallbackProgram,
		CsaSecParms: []v4.CallbackSecParms4{&v4.CallbackSecParms4_AUTH_SYS{CbspSysCred: rpcv2.AuthsysParms{Machinename: "test"}}},
	}}
}

// ReclaimComplete returns a RECLAIM_COMPLETE for all file systems.
func ReclaimComplete() Op { return Operation(v4.OP_RECLAIM_COMPLETE, false) }
