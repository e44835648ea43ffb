package natsbus

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
)

// How a bus stands towards its address.
const (
	away     int32 = iota // it has made no claim on this connection
	claiming              // it has asked, and waits for objections
	holding
	ousted // another bus holds it
)

// round is the latest claim.
type round struct {
	subject string
	// answered gets a value at the first objection, or if nobody else listens.
	answered chan struct{}
}

const (
	// claimWait is how long a silent subscriber has to object. The server may
	// not have noticed yet that it is dead.
	claimWait = time.Second
	// objection answers a claim that must fail.
	objection = "taken"
	// everyone is the address at which all nodes listen.
	everyone = "all"
)

var errTaken = errors.New("another live node has the same name on this NATS server: give each node a name of its own")

// Listen claims an address, and fails if a live node holds it. If NATS is out of
// reach it succeeds, and the claim is made later; a conflict found then is
// logged, and no messages pass until the other node has gone. It is called once.
func (b *Bus) Listen(ctx context.Context, address string, receive func(msg []byte), bounce func(to, ref string)) error {
	if !isToken(address) {
		return fmt.Errorf("address %q is not made of a-z, 0-9 and '-'", address)
	}
	b.mu.Lock()
	if b.address != "" {
		b.mu.Unlock()
		return errors.New("the bus is listening already")
	}
	b.address, b.receive = address, receive
	b.mu.Unlock()

	bounces := bouncePrefix + b.instance + "."
	_, err := b.conn.Subscribe(bounces+"*.*", func(m *nats.Msg) {
		if to, ref, ok := strings.Cut(strings.TrimPrefix(m.Subject, bounces), ".r"); ok && m.Header.Get("Status") == "503" {
			bounce(to, ref)
		}
	})
	if err == nil {
		_, err = b.conn.Subscribe(answerPrefix+b.instance+".*", b.takeAnswer)
	}
	if err == nil && !b.standIn {
		_, err = b.conn.Subscribe(claimPrefix+address, b.answerClaim)
	}
	if err == nil && !b.standIn {
		_, err = b.subscribe(everyone)
	}
	if err != nil {
		return fmt.Errorf("subscribing on NATS: %w", err)
	}
	if err := b.claim(ctx); errors.Is(err, errTaken) || (err != nil && ctx.Err() != nil) {
		return err
	} else if err != nil {
		b.log.Warn("NATS is out of reach; only local work is served until it is back", "error", err)
	}
	b.tasks.Go(b.keepClaim)
	b.tasks.Go(func() { b.emptyOutbox(bounce) })
	return nil
}

// keepClaim claims the address whenever the bus is connected and lacks it.
func (b *Bus) keepClaim() {
	retry := time.NewTicker(time.Second)
	defer retry.Stop()
	var reported time.Time
	for {
		select {
		case <-b.ctx.Done():
			return
		case <-b.connected:
		case <-retry.C:
		}
		switch err := b.claim(b.ctx); {
		case errors.Is(err, errTaken) && time.Since(reported) > time.Minute:
			reported = time.Now()
			b.log.Error("this node is cut off from its peers", "error", err)
		case err == nil && !reported.IsZero():
			reported = time.Time{}
			b.log.Info("this node holds its name on NATS again")
		}
	}
}

// claim takes the address unless its holder, or an older claimant, objects.
// Each claimant subscribes before it asks, so of any two, one hears the other.
func (b *Bus) claim(ctx context.Context) error {
	if !b.conn.IsConnected() {
		return errDisconnected
	}
	b.mu.Lock()
	if b.standing.Load() == holding {
		b.mu.Unlock()
		return nil
	}
	b.standing.Store(claiming)
	r := round{answerPrefix + b.instance + "." + strconv.FormatUint(b.number.Add(1), 36), make(chan struct{}, 1)}
	b.round = r
	b.mu.Unlock()

	connection := b.conn.Stats().Reconnects
	err := b.ask(ctx, r)
	b.mu.Lock()
	switch {
	case b.standing.Load() == ousted:
		err = errTaken
	case !b.conn.IsConnected() || b.conn.Stats().Reconnects != connection:
		err = errDisconnected
	case err == nil:
		err = b.openInbox()
	}
	if err != nil {
		b.standing.CompareAndSwap(claiming, away)
		b.mu.Unlock()
		return err
	}
	b.standing.Store(holding)
	b.mu.Unlock()
	return b.roundTrip(ctx)
}

// ask gives others time to object to the claim.
func (b *Bus) ask(ctx context.Context, r round) error {
	if b.standIn {
		return nil
	}
	if err := b.conn.PublishRequest(claimPrefix+b.address, r.subject, []byte(b.instance)); err != nil {
		return err
	}
	select {
	case <-r.answered:
		return nil
	case <-time.After(claimWait):
		return b.roundTrip(ctx) // silence means nothing on a dead connection
	case <-ctx.Done():
		return ctx.Err()
	}
}

// takeAnswer heeds an objection however late it comes: a holder that was only
// paused has not lost its address.
func (b *Bus) takeAnswer(m *nats.Msg) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if m.Subject != b.round.subject {
		return
	}
	if string(m.Data) == objection {
		b.giveUp(ousted)
	}
	select {
	case b.round.answered <- struct{}{}:
	default:
	}
}

func (b *Bus) answerClaim(m *nats.Msg) {
	b.mu.Lock()
	if string(m.Data) < b.instance {
		b.standing.CompareAndSwap(claiming, ousted)
	}
	standing := b.standing.Load()
	b.mu.Unlock()
	if standing == claiming || standing == holding {
		if err := m.Respond([]byte(objection)); err != nil {
			b.log.Warn("cannot object to another node that claims this one's name", "error", err)
		}
	}
}

// openInbox starts taking messages. The caller holds the mutex.
func (b *Bus) openInbox() (err error) {
	b.inbox, err = b.subscribe(b.address)
	return err
}

func (b *Bus) subscribe(address string) (*nats.Subscription, error) {
	var parts assembler
	s, err := b.conn.Subscribe(nodePrefix+address, func(m *nats.Msg) {
		switch msg, whole, err := parts.add(m.Data, time.Now()); {
		case err != nil:
			b.log.Warn("dropped a message from another node", "error", err)
		case whole && (address != everyone || b.standing.Load() == holding):
			b.receive(msg)
		}
	})
	if err != nil {
		return nil, err
	}
	return s, s.SetPendingLimits(nats.DefaultSubPendingMsgsLimit, maxPartial)
}

// release gives up the address, since another node may take it while this one is away.
func (b *Bus) release() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.standing.Load() == holding {
		b.giveUp(away)
	}
}

// giveUp stops taking messages. The caller holds the mutex.
func (b *Bus) giveUp(standing int32) {
	b.standing.Store(standing)
	if b.inbox != nil {
		_ = b.inbox.Unsubscribe() // fails only once the connection is closed
		b.inbox = nil
	}
}
