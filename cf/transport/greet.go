package transport

import (
	"context"
	"fmt"
	"net/netip"
)

// Greet makes one exchange with whichever node is at the address. It needs only the
// secret. The request and the answer have at most MaxGreeting bytes, and it ends
// with ctx or after 30 seconds. A node with no OnGreeting is ErrNotReady.
func (t *Transport) Greet(ctx context.Context, address netip.AddrPort, request []byte) ([]byte, error) {
	if len(request) > MaxGreeting {
		return nil, fmt.Errorf("a greeting has at most %d bytes, not %d", MaxGreeting, len(request))
	}
	ctx, cancel := context.WithTimeout(ctx, greetingTimeout)
	defer cancel()
	defer context.AfterFunc(t.ctx, cancel)()
	l, _, err := t.dial(ctx, address, handshakeTimeout, hello{Version: protocolVersion, Purpose: forGreeting})
	if err != nil {
		return nil, err
	}
	defer l.close()
	defer context.AfterFunc(ctx, l.close)()

	var answer []byte
	if err = writeBlock(l.tls, request); err == nil {
		answer, err = readBlock(l.tls, MaxGreeting)
	}
	switch {
	case err == nil:
		return answer, nil
	case ctx.Err() != nil:
		return nil, unreachable(address, ctx.Err())
	default:
		return nil, unreachable(address, err)
	}
}

// OnGreeting names the function that answers Greet. It may wait, and up to 16 run at once.
func (t *Transport) OnGreeting(answer func(from netip.Addr, request []byte) []byte) {
	t.greeter.Store(&answer)
}

func (t *Transport) answerGreeting(l link, from netip.Addr) Refusal {
	defer t.greetings.Add(-1)
	answer := t.greeter.Load()
	if t.greetings.Add(1) > maxGreetings || answer == nil || *answer == nil {
		return ErrNotReady
	}
	l.endIn(greetingTimeout)
	if t.welcome(l) == nil {
		if request, err := readBlock(l.tls, MaxGreeting); err == nil {
			_ = writeBlock(l.tls, (*answer)(from, request)) // the greeter reports a failure
		}
	}
	return 0
}
