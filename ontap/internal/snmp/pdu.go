package snmp

import "math"

// The kinds of PDU (RFC 3416, 3).
const (
	getRequest     tag = 0xa0
	getNextRequest tag = 0xa1
	response       tag = 0xa2
	setRequest     tag = 0xa3
	getBulkRequest tag = 0xa5
	informRequest  tag = 0xa6
	trap           tag = 0xa7
	report         tag = 0xa8
)

// The errors of a response.
const (
	tooBig   = 1
	noAccess = 6
)

// binding is a variable and its value.
type binding struct {
	name  oid
	value value
}

func (b binding) encoded() value { return sequence(identifier(b.name), b.value) }

func (b binding) size() int { return len(b.encoded().encode()) }

type pdu struct {
	kind tag
	id   int32
	// In a getBulkRequest these two are non-repeaters and max-repetitions.
	errorStatus, errorIndex int32
	bindings                []binding
}

func (p *pdu) isRequest() bool {
	return p.kind == getRequest || p.kind == getNextRequest || p.kind == getBulkRequest || p.kind == setRequest
}

// wantsAnswer reports whether p is of the Confirmed Class (RFC 3411, 2.8).
func (p *pdu) wantsAnswer() bool { return p.isRequest() || p.kind == informRequest }

func (p *pdu) encoded() value {
	list := sequence()
	for _, b := range p.bindings {
		list.body = b.encoded().appendTo(list.body)
	}
	return compound(p.kind, integer(p.id), integer(p.errorStatus), integer(p.errorIndex), list)
}

func (d *decoder) pdu() *pdu {
	whole := d.next()
	fields := d.within(whole.body)
	p := &pdu{kind: whole.tag, id: fields.integer(math.MinInt32), errorStatus: fields.integer(math.MinInt32), errorIndex: fields.integer(math.MinInt32)}
	d.require(p.wantsAnswer() || p.kind == response || p.kind == trap || p.kind == report)
	for list := fields.sequence(); list.more(); {
		pair := list.sequence()
		p.bindings = append(p.bindings, binding{pair.identifier(), pair.next()})
		pair.end()
	}
	fields.end()
	return p
}
