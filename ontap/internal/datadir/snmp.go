package datadir

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
)

const snmpName = "snmp.json"

// SNMPEngine is who a node is in SNMPv3. The two are kept together, so that
// the count of boots never starts again under the same id.
type SNMPEngine struct {
	ID    []byte `json:"id"`
	Boots int32  `json:"boots"`
}

// BootSNMPEngine counts a start, durably. The first start gets the given id.
func (d *Dir) BootSNMPEngine(freshID []byte) (SNMPEngine, error) {
	engine := SNMPEngine{ID: freshID}
	if text, err := os.ReadFile(d.file(snmpName)); !errors.Is(err, fs.ErrNotExist) {
		if engine = (SNMPEngine{}); err == nil {
			err = json.Unmarshal(text, &engine)
		}
		// RFC 3411, 5 bounds the id, and RFC 3414, 2.2.2 gives up at the greatest count.
		if err == nil && (len(engine.ID) < 5 || len(engine.ID) > 32 || engine.Boots < 1 || engine.Boots >= math.MaxInt32-1) {
			err = errors.New("its id or count is out of range")
		}
		if err != nil {
			return SNMPEngine{}, fmt.Errorf("cannot read %q: %w: remove it, and give the receivers of SNMPv3 traps the new id from `sheaf snmp list`", d.file(snmpName), err)
		}
	}
	engine.Boots++
	text, err := json.Marshal(engine)
	if err == nil {
		err = d.replace(snmpName, append(text, '\n'))
	}
	if err != nil {
		return SNMPEngine{}, fmt.Errorf("cannot count this start in %q: %w: make room for the file", d.file(snmpName), err)
	}
	return engine, nil
}
