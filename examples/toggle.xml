<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">
  <model id="toggle" name="Two genes that repress each other">
    <listOfFunctionDefinitions>
      <functionDefinition id="repressed">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <lambda>
            <bvar><ci>most</ci></bvar><bvar><ci>x</ci></bvar><bvar><ci>half</ci></bvar>
            <apply><divide/><ci>most</ci>
              <apply><plus/><cn>1</cn>
                <apply><power/><apply><divide/><ci>x</ci><ci>half</ci></apply><cn>2</cn></apply>
              </apply>
            </apply>
          </lambda>
        </math>
      </functionDefinition>
    </listOfFunctionDefinitions>
    <listOfCompartments>
      <compartment id="cell" size="1"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="A" compartment="cell" initialConcentration="20"/>
      <species id="B" compartment="cell" initialConcentration="0"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="synthesis" value="20"/>
      <parameter id="K" value="6"/>
      <parameter id="decay" value="1"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="make_A" reversible="false">
        <listOfProducts><speciesReference species="A"/></listOfProducts>
        <listOfModifiers><modifierSpeciesReference species="B"/></listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>cell</ci>
              <apply><ci>repressed</ci><ci>synthesis</ci><ci>B</ci><ci>K</ci></apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="lose_A" reversible="false">
        <listOfReactants><speciesReference species="A"/></listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>cell</ci><ci>decay</ci><ci>A</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="make_B" reversible="false">
        <listOfProducts><speciesReference species="B"/></listOfProducts>
        <listOfModifiers><modifierSpeciesReference species="A"/></listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>cell</ci>
              <apply><ci>repressed</ci><ci>synthesis</ci><ci>A</ci><ci>K</ci></apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="lose_B" reversible="false">
        <listOfReactants><speciesReference species="B"/></listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>cell</ci><ci>decay</ci><ci>B</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
