-- Expands a block of MXFP4 to bfloat16, in one clock cycle. Lane 0 is in the low bits.
--
-- Every product of an E2M1 element and a scale is exact in bfloat16, unless it overflows to Inf.
library ieee;
use ieee.std_logic_1164.all;
use ieee.numeric_std.all;

entity mxfp4_to_bf16 is
  generic (
    LANES : positive := 32;
    BUG   : natural  := 0  -- 1: subnormal results are flushed to zero.
  );
  port (
    clk   : in  std_logic;
    scale : in  std_logic_vector(7 downto 0);
    p     : in  std_logic_vector(4 * LANES - 1 downto 0);
    y     : out std_logic_vector(16 * LANES - 1 downto 0)
  );
end entity;

architecture rtl of mxfp4_to_bf16 is
  function expand(element : unsigned(3 downto 0); shift : unsigned(7 downto 0))
    return std_logic_vector is
    -- The subnormal element 0.5 is 1.0 x 2^-1, so this exponent holds for it too.
    constant exponent    : integer range -1 to 257 :=
      to_integer(shift) + to_integer(element(2 downto 1)) - 1;
    constant significand : unsigned(7 downto 0) :=
      '1' & (element(0) and (element(2) or element(1))) & "000000";
    variable magnitude   : unsigned(14 downto 0) := (others => '0');
  begin
    if shift = 255 then
      return x"7fc0";
    elsif element(2 downto 0) = 0 then
      null;
    elsif exponent > 254 then
      magnitude(14 downto 7) := x"ff";
    elsif exponent > 0 then
      magnitude := to_unsigned(exponent, 8) & significand(6 downto 0);
    elsif BUG /= 1 then
      magnitude(7 downto 0) := shift_right(significand, 1 - exponent);
    end if;
    return std_logic_vector(element(3) & magnitude);
  end function;
begin
  process (clk)
  begin
    if rising_edge(clk) then
      for lane in 0 to LANES - 1 loop
        y(16 * lane + 15 downto 16 * lane) <=
          expand(unsigned(p(4 * lane + 3 downto 4 * lane)), unsigned(scale));
      end loop;
    end if;
  end process;
end architecture;
