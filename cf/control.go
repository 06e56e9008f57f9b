package cf

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"time"
)

// Control carries the rare calls between nodes, as JSON under a method's name.
// A call to this node itself is a function call.
type Control struct {
	self    NodeID
	network Network
	methods sync.Map // of name to controlMethod
}

type controlMethod func(ctx context.Context, from NodeID, request json.RawMessage) (any, error)

type controlCall struct {
	Method  string          `json:"method"`
	Request json.RawMessage `json:"request"`
}

type controlReply struct {
	Result json.RawMessage `json:"result,omitempty"`
	Error  string          `json:"error,omitempty"`
	Status Status          `json:"status,omitempty"`
}

// NewControl serves ServiceControl. The network is nil on a node that is alone.
func NewControl(self NodeID, network Network) *Control {
	c := &Control{self: self, network: network}
	if network != nil {
		network.Serve(ServiceControl, c.serve)
	}
	return c
}

// Method is a call's name with its types.
type Method[Request, Result any] string

// Handle names the function that answers the method on this node.
func (m Method[Request, Result]) Handle(c *Control, answer func(ctx context.Context, from NodeID, r Request) (Result, error)) {
	c.methods.Store(string(m), controlMethod(func(ctx context.Context, from NodeID, encoded json.RawMessage) (any, error) {
		var r Request
		if err := json.Unmarshal(encoded, &r); err != nil {
			return nil, fmt.Errorf("malformed call of %s: %w", string(m), err)
		}
		return answer(ctx, from, r)
	}))
}

// Ask calls the method on a node. The handler's error keeps its text and its
// Status. A timeout of zero waits for as long as the node is alive.
func (m Method[Request, Result]) Ask(ctx context.Context, c *Control, node NodeID, timeout time.Duration, r Request) (result Result, err error) {
	call := controlCall{Method: string(m)}
	if call.Request, err = json.Marshal(r); err != nil {
		return result, err
	}
	reply, err := c.exchange(ctx, node, timeout, call)
	switch {
	case err != nil:
		return result, err
	case reply.Status != OK:
		return result, &RemoteError{Status: reply.Status, Text: reply.Error}
	default:
		return result, json.Unmarshal(reply.Result, &result)
	}
}

func (c *Control) exchange(ctx context.Context, node NodeID, timeout time.Duration, call controlCall) (reply controlReply, err error) {
	if node == c.self {
		return c.run(ctx, node, call), nil
	}
	if c.network == nil {
		return reply, ErrUnavailable
	}
	x := Exchange{Timeout: timeout}
	if x.Head, err = json.Marshal(call); err != nil {
		return reply, err
	}
	if err = c.network.Call(ctx, node, ServiceControl, &x); err == nil {
		err = json.Unmarshal(x.Reply, &reply)
	}
	return reply, err
}

func (c *Control) serve(ctx context.Context, r *Request) bool {
	if r.NoWait {
		return false
	}
	var call controlCall
	reply := failedReply(json.Unmarshal(r.Head, &call))
	if reply.Status == OK {
		reply = c.run(ctx, r.From, call)
	}
	r.Reply, _ = json.Marshal(reply) // its parts are valid JSON
	return true
}

func (c *Control) run(ctx context.Context, from NodeID, call controlCall) controlReply {
	method, known := c.methods.Load(call.Method)
	if !known {
		return failedReply(&RemoteError{ErrUnavailable, fmt.Sprintf("the node does not answer %.80q", call.Method)})
	}
	result, err := method.(controlMethod)(ctx, from, call.Request)
	encoded, malformed := json.Marshal(result)
	if len(encoded) > MaxHead-1024 {
		malformed = fmt.Errorf("the answer to %s takes %d bytes, which is too many", call.Method, len(encoded))
	}
	if err := errors.Join(err, malformed); err != nil {
		return failedReply(err)
	}
	return controlReply{Result: encoded}
}

func failedReply(err error) controlReply {
	if err == nil {
		return controlReply{}
	}
	return controlReply{Status: StatusOf(err), Error: err.Error()}
}

// RemoteError is an error that crossed the network.
type RemoteError struct {
	Status Status
	Text   string
}

func (e *RemoteError) Error() string { return e.Text }
func (e *RemoteError) Unwrap() error { return e.Status }
