package snmp

import "slices"

// The sizes of messages, in bytes.
const (
	maxMessage = 8192
	// maxBulk is where a GETBULK is cut short, so that its answer needs no IP fragments.
	maxBulk = 1400
	// lengthGrowth is the most by which bindings lengthen the headers around them: five, by two bytes each.
	lengthGrowth = 10
)

// envelope makes a message of a PDU.
type envelope func(*pdu) []byte

// respond answers a request (RFC 3416, 4.2) in at most limit bytes.
func respond(request *pdu, t tree, limit int, wrap envelope) []byte {
	answer := &pdu{kind: response, id: request.id}
	switch request.kind {
	case getRequest:
		for _, b := range request.bindings {
			answer.bindings = append(answer.bindings, binding{b.name, t.get(b.name)})
		}
	case getNextRequest:
		for _, b := range request.bindings {
			answer.bindings = append(answer.bindings, t.next(b.name))
		}
	case getBulkRequest:
		answer.bindings = bulk(request, t, min(limit, maxBulk)-len(wrap(answer))-lengthGrowth)
	default:
		if answer.bindings = request.bindings; len(answer.bindings) > 0 {
			answer.errorStatus, answer.errorIndex = noAccess, 1
		}
	}
	if message := wrap(answer); len(message) <= limit {
		return message
	}
	return wrap(&pdu{kind: response, id: request.id, errorStatus: tooBig})
}

// bulk does no more work than fills the room. It gives the first binding even if that
// does not fit: a manager would ask again for ever after an answer without any.
func bulk(request *pdu, t tree, room int) (found []binding) {
	add := func(b binding) bool {
		if room -= b.size(); room < 0 && len(found) > 0 {
			return false
		}
		found = append(found, b)
		return true
	}
	once := min(max(int(request.errorStatus), 0), len(request.bindings))
	for _, b := range request.bindings[:once] {
		if !add(t.next(b.name)) {
			return found
		}
	}
	row := slices.Clone(request.bindings[once:])
	for range request.errorIndex {
		for i := range row {
			if row[i] = t.next(row[i].name); !add(row[i]) {
				return found
			}
		}
		if !slices.ContainsFunc(row, func(b binding) bool { return b.value.tag != endOfMibView }) {
			break
		}
	}
	return found
}
