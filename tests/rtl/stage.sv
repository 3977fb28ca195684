// A register stage that passes x on unchanged. Each FAULT breaks the handshake in its own way.
module stage #(
    parameter int FAULT = 0,
    parameter bit FALLING = 0
) (
    input  logic        ck, clear, go, take, enable,
    input  logic [ 2:0] mode,
    input  logic [15:0] data,
    output logic        room, done,
    output logic [15:0] y
);
  logic full, edge_source;
  logic [15:0] held;
  int cycle = 0;

  assign edge_source = ck ^ FALLING;
  assign room = FAULT == 1 || !full || take !== 1'b0;
  assign done = FAULT == 2 ? 1'b0 : FAULT == 4 ? 1'bx : full;
  assign y = enable && mode == 5 ? (FAULT == 5 ? data : held) : 0;

  always @(posedge edge_source) begin
    if (clear) full <= 0;
    else if (room) {full, held} <= {go || FAULT == 3, data};
    cycle <= cycle + 1;
    if (FAULT == 6 && cycle == 40) $finish;
  end
endmodule
